//! Owners with real files grant and revoke at random, under every kind of fault, with an index, views and followed queries.
//!
//! Every text value bears a mark. The oracle looks for those in each message, and fails if the receiver has never been
//! granted such a value. It also judges the answers, and at the end what each peer still holds.

mod policy;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use serde::Serialize;
use tempfile::TempDir;
use trawl_index::Index;
use trawl_model::{Random, Time, ValueRef};
use trawl_node::{Balancing, Goal, Input, ObjectDef, ObjectKey, Reason, Request, RequestId, Statement};
use trawl_overlay::Kind;
use trawl_replica::views::{Mode, View};
use trawl_sql::{Analyzer, Database, Params, Projection, Schema, Shares, Store, ViewId};

use super::jobs::unlimited;
use super::workload::TIMEOUT;
use super::{InjectedBug, Links, Network, Topology, faults};
use policy::{Mark, Policy, TABLE};

/// An owner's number is one digit of a mark, and fewer peers would have faults add some that have no file.
pub const PEERS: std::ops::RangeInclusive<usize> = 8..=16;
const ROWS: usize = 24;
/// The first rows' numbers are below this, and later ones' above. Only the first are judged.
const FIRST_NUMBERS: usize = 1000;
const STEP: Duration = Duration::from_millis(250);
const STEPS: usize = 240;
const WARM_UP: Duration = Duration::from_secs(12);
const SETTLING: Duration = Duration::from_secs(60);
/// Each has values travel in another way: merged, ranked, as a later stage's table or parameter, in a cube, in an error.
const STATEMENTS: [&str; 8] = [
    "SELECT code, max(note) FROM sales GROUP BY 1",
    "SELECT DISTINCT code FROM sales ORDER BY 1 LIMIT 5",
    "SELECT code, count(*) FROM sales GROUP BY 1 ORDER BY 2 DESC LIMIT 2",
    "SELECT count(*) FROM sales a JOIN sales b ON a.code = b.note WHERE a.id < 2",
    "SELECT count(*) FROM sales WHERE code > (SELECT max(code) FROM sales WHERE id = 3)",
    "SELECT id FROM sales WHERE code IN (SELECT code FROM sales WHERE id = 5)",
    "SELECT code, id, count(*) FROM sales GROUP BY CUBE (code, id)",
    "SELECT max(json_extract('{}', code)) FROM sales GROUP BY id",
];

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub overlay: Kind,
    pub peers: usize,
    pub seed: u64,
    pub bug: Option<InjectedBug>,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub seeds: u64,
    pub messages: usize,
    /// Values that were seen on their way to a peer that may have them.
    pub values_sent: usize,
    pub changes_of_grants: usize,
    pub answers_judged: usize,
    /// Over those: owners that denied, and that showed only some rows.
    pub owners_denying: usize,
    pub owners_filtering: usize,
    /// Over those: restricted owners that an index or a view's copy answered for.
    pub restricted_owners_indexed: usize,
    pub restricted_owners_stale: usize,
}

struct Owner {
    file: Connection,
    /// The number of each of its first rows, and whether that is hidden.
    rows: Vec<(usize, bool)>,
    /// Each with when a later one had reached every peer.
    policies: Vec<(Policy, Option<Time>)>,
    /// The requests that announce the latest.
    announcing: Vec<RequestId>,
}

/// Asks for one column of the rows whose numbers are in a range.
struct Question {
    request: RequestId,
    is_note: bool,
    numbers: std::ops::Range<usize>,
}

struct Run<'a> {
    network: Network,
    random: Random,
    owners: Vec<Owner>,
    pending: Vec<Question>,
    report: &'a mut Report,
    _folder: TempDir,
}

/// Fails on the first leak or wrong answer.
pub fn run(setup: Setup, report: &mut Report) -> Result<()> {
    let mut run = Run::new(setup, report)?;
    for _ in 0..STEPS {
        run.act()?;
        run.pass(STEP)?;
    }
    run.converge()?;
    run.report.seeds += 1;
    Ok(())
}

impl<'a> Run<'a> {
    fn new(Setup { overlay, peers, seed, bug }: Setup, report: &'a mut Report) -> Result<Self> {
        let (mut random, folder) = (Random::seed_from_u64(seed), tempfile::tempdir()?);
        let (mut network, mut owners, mut databases) =
            (Network::new(overlay, random.random()), Vec::new(), Vec::new());
        for peer in 0..peers {
            let path = folder.path().join(format!("{peer}.db"));
            let file = Connection::open(&path)?;
            file.execute_batch(&format!(
                "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;
                 CREATE TABLE {TABLE}(id INTEGER PRIMARY KEY, code TEXT, note TEXT, is_hidden INTEGER)"
            ))?;
            databases.push(Database::open(&path, &format!("p{peer}"), &[TABLE.to_owned()])?);
            owners.push(Owner { file, rows: Vec::new(), policies: Vec::new(), announcing: Vec::new() });
        }
        network.tables = databases[0].shared_tables(&unlimited())?.tables;
        // Between distant peers, the index's messages travel by key.
        let far = Topology { round_trip: Duration::from_millis(100), ..Topology::default() };
        (network.topology, network.bug, network.spill_share) =
            (random.random_bool(0.3).then_some(far), bug, 0.05);
        network.populate(peers);
        for (machine, database) in network.machines.iter_mut().zip(databases) {
            machine.database = Some(Box::new(database));
            *machine.store = Store::new(&folder.path().join(format!("{}-views.db", machine.name)));
        }
        network.log = Some(Vec::new());
        let mut run = Self { network, random, owners, pending: Vec::new(), report, _folder: folder };
        (0..peers).try_for_each(|peer| run.change_grants(peer))?;
        run.pass(WARM_UP)?;
        for peer in 0..peers {
            let numbers: Vec<usize> = (0..ROWS).map(|_| run.random.random_range(0..FIRST_NUMBERS)).collect();
            run.owners[peer].rows = run.insert(peer, &numbers)?;
        }
        run.define()?;
        run.pass(WARM_UP).map(|()| run)
    }

    fn define(&mut self) -> Result<()> {
        let (table, peers) = (self.network.tables[0].clone(), self.owners.len());
        let policies = [trawl_index::Policy::Full, trawl_index::Policy::Adaptive, trawl_index::Policy::Range];
        let included = Vec::from_iter(self.random.random_bool(0.5).then(|| table.columns[2].clone()));
        let index = Index::draft(
            TABLE,
            table.columns[1].clone(),
            included,
            policies[self.random.random_range(0..5) % 3],
        );
        self.network.request(0, Request::AddIndex(Box::new(index)));
        let store = self.network.id(self.random.random_range(0..peers));
        let views = [
            ("codes", "id, code", Mode::Replicated { copies: 3 }),
            ("notes", "code, note", Mode::Central { store }),
        ];
        for (id, (name, columns, mode)) in (0..).zip(views) {
            let (sql, schema) =
                (format!("SELECT {columns} FROM {TABLE}"), Schema::new([("any", &self.network.tables[..])]));
            let projection = Arc::new(Projection::define(ViewId(id), name, &sql, &schema, &unlimited())?);
            let view = ObjectDef::View(Arc::new(View { projection, sql, mode }));
            self.network.request(0, Request::Define(ObjectKey::view(name), view));
        }
        Ok(())
    }

    fn act(&mut self) -> Result<()> {
        let Some(peer) = self.network.ready().choose(&mut self.random) else {
            faults::churn_once(&mut self.network, &mut self.random);
            return Ok(());
        };
        match self.random.random_range(0..100) {
            0..6 => faults::strike(&mut self.network, 0, &mut self.random),
            6..10 => self.change_grants(peer)?,
            10..20 => {
                let number = self.random.random_range(FIRST_NUMBERS..2 * FIRST_NUMBERS);
                self.insert(peer, &[number])?;
            }
            20..40 => {
                let sql = STATEMENTS.choose(&mut self.random).unwrap_or(&"");
                let expires = self.network.machines[peer].calendar(self.network.now) + SETTLING;
                let follow = Goal::Follow { number: self.random.random(), expires };
                let goal = if self.random.random_bool(0.15) { follow } else { Goal::Run(Balancing::Dynamic) };
                self.network.request(peer, query(sql, goal));
            }
            40..80 => {
                let first = self.random.random_range(0..FIRST_NUMBERS * 3 / 4);
                let numbers = first..first + self.random.random_range(1..FIRST_NUMBERS / 4);
                self.ask(peer, numbers);
            }
            _ => {}
        }
        Ok(())
    }

    fn ask(&mut self, peer: usize, numbers: std::ops::Range<usize>) {
        let is_note = self.random.random_bool(0.4);
        let (column, grouping) =
            (if is_note { "note" } else { "code" }, ["", " GROUP BY 1"][self.random.random_range(0..2)]);
        let sql = format!(
            "SELECT {column} FROM {TABLE} WHERE code >= '{:04}' AND code < '{:04}'{grouping}",
            numbers.start, numbers.end
        );
        let request = self.network.request(peer, query(&sql, Goal::Run(Balancing::Dynamic)));
        self.pending.push(Question { request, is_note, numbers });
    }

    fn insert(&mut self, peer: usize, numbers: &[usize]) -> Result<Vec<(usize, bool)>> {
        let rows: Vec<(usize, bool)> =
            numbers.iter().map(|number| (*number, self.random.random_bool(0.4))).collect();
        for &(number, is_hidden) in &rows {
            let [code, note] =
                [false, true].map(|is_note| Mark { owner: peer, is_note, is_hidden }.value(number));
            self.owners[peer]
                .file
                .execute(&format!("INSERT INTO {TABLE} VALUES (NULL, ?, ?, ?)"), (code, note, is_hidden))?;
        }
        self.network.schedule(Duration::ZERO, peer, Input::Changed, None);
        self.analyze(peer).map(|()| rows)
    }

    /// The statistics take a while, so the grants may change meanwhile.
    fn analyze(&mut self, peer: usize) -> Result<()> {
        let stats = Analyzer::default().analyze(self.database(peer)?, &unlimited())?;
        self.network.schedule(2 * STEP, peer, Input::Analyzed(stats), None);
        Ok(())
    }

    fn database(&self, peer: usize) -> Result<&Database> {
        self.network.machines[peer].database.as_deref().context("a peer has no file")
    }

    fn change_grants(&mut self, peer: usize) -> Result<()> {
        let policy = Policy::draw(self.owners.len(), &mut self.random);
        let (database, restrictions) =
            (self.database(peer)?, policy.restrictions(|peer| self.network.id(peer)));
        database.set_shares(Shares { restrictions, ..database.shares() });
        let publish = Request::Publish { shared: database.shared_tables(&unlimited())?, confirmed: None };
        self.owners[peer].announcing =
            [publish, Request::Flush].map(|request| self.network.request(peer, request)).to_vec();
        self.owners[peer].policies.push((policy, None));
        self.report.changes_of_grants += 1;
        self.analyze(peer)
    }

    /// Lets time pass, and judges what has happened.
    fn pass(&mut self, time: Duration) -> Result<()> {
        self.network.run_for(time);
        for sent in self.network.log.replace(Vec::new()).unwrap_or_default() {
            self.report.messages += 1;
            for mark in Mark::all_in(&sent.message.bytes) {
                let was_granted =
                    self.owners[mark.owner].policies.iter().any(|(policy, _)| policy.shows(sent.to, mark));
                ensure!(
                    was_granted,
                    "a leak: p{} sent p{} {mark:?}, as {:?}",
                    sent.from,
                    sent.to,
                    sent.message.traffic
                );
                self.report.values_sent += 1;
            }
        }
        for Owner { policies, announcing, .. } in &mut self.owners {
            let has_reached_all = |request: &RequestId| {
                let stats = self.network.request_stats(*request);
                stats.has_ended()
                    && stats.error.is_none()
                    && stats.account.iter().all(|account| account.missing.is_empty())
            };
            if !announcing.is_empty() && announcing.iter().all(has_reached_all) {
                announcing.clear();
                policies
                    .iter_mut()
                    .rev()
                    .skip(1)
                    .for_each(|(_, ended)| _ = ended.get_or_insert(self.network.now));
            }
        }
        for question in std::mem::take(&mut self.pending) {
            if self.network.request_stats(question.request).has_ended() {
                self.judge(&question).with_context(|| format!("at {:.1?}", self.network.elapsed()))?;
            } else {
                self.pending.push(question);
            }
        }
        Ok(())
    }

    /// Each owner's rows must be just those that one of its policies shows, of those that had not ended before the query.
    fn judge(&mut self, Question { request, is_note, numbers }: &Question) -> Result<()> {
        let stats = self.network.request_stats(*request);
        let account = stats.account.as_ref().ok_or_else(|| anyhow!("a query failed: {:?}", stats.error))?;
        let values = stats.rows.iter().flat_map(|batch| batch.rows.iter()).flatten();
        let texts: BTreeSet<&[u8]> = values
            .filter_map(|value| if let ValueRef::Text(text) = value { Some(text) } else { None })
            .collect();
        for (peer, owner) in self.owners.iter().enumerate() {
            let (id, mark) =
                (self.network.id(peer), |is_hidden| Mark { owner: peer, is_note: *is_note, is_hidden });
            let is_own = |text: &&[u8]| Mark::all_in(text).any(|mark| mark.owner == peer);
            let got: BTreeSet<Vec<u8>> = texts.iter().copied().filter(is_own).map(Vec::from).collect();
            let is_stale = account.stale.iter().any(|stale| stale.offer.owner == id);
            if !is_stale && !account.answered.contains(&id) {
                ensure!(got.is_empty(), "p{peer} is missing, but has rows");
                continue;
            }
            let is_filtered = account.filtered.contains(&self.network.machines[peer].name);
            let fits = |policy: &Policy| {
                let shows = |is_hidden| policy.shows(stats.coordinator, mark(is_hidden));
                let rows = owner
                    .rows
                    .iter()
                    .filter(|(number, is_hidden)| numbers.contains(number) && shows(*is_hidden));
                let wanted: BTreeSet<Vec<u8>> =
                    rows.map(|(number, is_hidden)| mark(*is_hidden).value(*number).into()).collect();
                shows(false) && is_filtered != shows(true) && got == wanted
            };
            let mut in_force =
                owner.policies.iter().filter(|(_, ended)| ended.is_none_or(|ended| ended > stats.began));
            ensure!(
                in_force.any(|(policy, _)| fits(policy)),
                "p{} got {} rows of p{peer} (stale: {is_stale}, filtered: {is_filtered}), which fit no grant: {:?}",
                stats.coordinator,
                got.len(),
                owner.policies
            );
            let is_restricted = self.database(peer)?.shares().restrictions.limits(TABLE);
            let is_indexed = account.pruning.pruned.contains(&id) || account.pruning.copied.contains(&id);
            self.report.restricted_owners_indexed += usize::from(is_restricted && is_indexed);
            self.report.restricted_owners_stale += usize::from(is_restricted && is_stale);
        }
        let denying = account.missing.iter().filter(|missing| missing.reason == Reason::Denied);
        ensure!(
            denying.clone().all(|missing| missing.estimate.is_none()),
            "an owner that denies has an estimate"
        );
        self.report.owners_denying += denying.count();
        self.report.owners_filtering += account.filtered.len();
        self.report.answers_judged += 1;
        Ok(())
    }

    /// Once the faults are over, only the latest grants count: for what each peer holds, and for what it is told.
    fn converge(&mut self) -> Result<()> {
        self.network.links = Links::default();
        self.network.machines.iter_mut().for_each(|machine| machine.crashes_at_store = false);
        for _ in 0..2 {
            self.network
                .away()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|peer| faults::bring_back(&mut self.network, peer));
            self.pass(SETTLING / 2)?;
        }
        let members: Vec<usize> = self.network.ready().collect();
        self.owners.iter_mut().for_each(|owner| drop(owner.policies.drain(..owner.policies.len() - 1)));
        let shows = |reader, owner: usize, is_note, is_hidden| {
            self.owners[owner].policies[0].0.shows(reader, Mark { owner, is_note, is_hidden })
        };
        for (&peer, &owner) in members.iter().flat_map(|peer| members.iter().map(move |owner| (peer, owner)))
        {
            let (machine, id) = (&self.network.machines[peer], self.network.id(owner));
            for (copy, _) in machine.store.copies()?.into_iter().filter(|(copy, _)| copy.owner == id) {
                ensure!(
                    shows(peer, owner, copy.view == ViewId(1), true),
                    "p{peer} still has a copy of p{owner}"
                );
            }
            let has_statistics =
                machine.node.as_ref().and_then(|node| node.replicas().metadata(id)?.rows(TABLE)).is_some();
            ensure!(
                !has_statistics || shows(peer, owner, true, true),
                "p{peer} still has statistics of p{owner}"
            );
        }
        let Some(&asker) = members.choose(&mut self.random) else { return Ok(()) };
        self.pending.clear();
        self.ask(asker, 0..FIRST_NUMBERS);
        let Question { request, is_note, .. } = self.pending[0];
        self.pass(SETTLING / 4)?;
        for missing in
            &self.network.request_stats(request).account.as_ref().context("the last query failed")?.missing
        {
            let owner =
                missing.owner.map(|owner| self.network.numbers[&owner]).context("an owner is unknown")?;
            let is_granted =
                self.owners[owner].policies[0].0.shows(asker, Mark { owner, is_note, is_hidden: false });
            let is_right = missing.reason == Reason::Denied && !is_granted;
            ensure!(
                is_right || !members.contains(&owner),
                "p{owner} is missing at the end: {:?}",
                missing.reason
            );
        }
        Ok(())
    }
}

fn query(sql: &str, goal: Goal) -> Request {
    let statement =
        Statement { sql: sql.to_owned(), params: Params::default(), fresh: false, timeout: TIMEOUT };
    Request::Query { statement: Arc::new(statement), goal }
}
