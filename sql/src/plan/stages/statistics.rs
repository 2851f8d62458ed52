//! The first of several stages: what each owner has, from a sample of its rows and a few exact facts.
//!
//! Estimates only steer the plan. The facts, which the plan's correctness rests on, are from the snapshot that the later
//! stages read: who has any rows of a table, and whether a key's column has a NULL.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::{Table, Value, ValueRef};

use super::colocation::{Homes, is_portable};
use super::hints::as_range;
use super::planner::Planner;
use super::repeats::{self, Spread};
use super::{Stage, give_up};
use crate::base::{Error, lock};
use crate::exec::{Combine, Fragment, Method, Scan, Spool};
use crate::plan::explain::Step;
use crate::plan::expr::{Columns, Expr};
use crate::plan::selection;
use crate::plan::tree::{Block, Item, Names, Node, Relation, Select, as_owner_of};
use crate::predicate::Selection;
use crate::syntax::{PEER_COLUMN, quote_name};

/// What is assumed without statistics.
const DEFAULT_ROWS: f64 = 10_000.0;
const DEFAULT_COLUMN: ColumnEstimate = ColumnEstimate { width: 8.0, distinct: 1000.0 };
/// A sample is spread evenly, and so misses equal values that stand together. The first rows show those.
const HEAD_ROWS: usize = 64;
/// Of a bounded column's sample, one value in so many is sent.
const VALUE_STEP: usize = 16;
/// Each may take six of the 2,000 that SQLite allows in a result.
const MAX_COLUMNS: usize = 300;

#[derive(Default)]
pub(super) struct Statistics {
    /// For each source, the owners that have rows, and about how many in all. Empty if nobody was asked.
    tables: BTreeMap<usize, (Vec<String>, f64)>,
    /// By an item's id: the share of its rows that pass these of its filters.
    shares: BTreeMap<usize, (f64, Vec<Expr>)>,
    pub(super) columns: BTreeMap<usize, ColumnEstimate>,
    /// Some values of each bounded column, as the items of a JSON array.
    pub(super) values: BTreeMap<usize, String>,
    /// The rows of each source that the statement may need.
    pub(super) selections: BTreeMap<usize, Selection>,
}

#[derive(Clone, Copy)]
pub(super) struct ColumnEstimate {
    pub(super) width: f64,
    pub(super) distinct: f64,
}

/// What is asked about one source. Columns go by their place in it.
#[derive(Default)]
struct Questions {
    items: Vec<(Item, Vec<Expr>)>,
    read: BTreeSet<usize>,
    /// Joined on or grouped by.
    compared: BTreeSet<usize>,
    /// Joined on across owners.
    joined: BTreeSet<usize>,
    may_be_null: BTreeSet<usize>,
    /// Bounded by a subquery, whose value is not known yet.
    bounded: BTreeSet<usize>,
}

/// One owner's answers, in the order of the questions.
type Answers = BTreeMap<String, std::vec::IntoIter<Value>>;

impl Statistics {
    pub(super) fn are_known(&self) -> bool {
        !self.tables.is_empty()
    }

    pub(super) fn owners(&self, source: usize) -> Option<&[String]> {
        self.tables.get(&source).map(|(owners, _)| &owners[..])
    }

    pub(super) fn rows(&self, source: usize) -> f64 {
        self.tables.get(&source).map_or(DEFAULT_ROWS, |(_, rows)| *rows)
    }

    pub(super) fn share_of(&self, item: &Item) -> (f64, &[Expr]) {
        self.shares.get(&item.id).map_or((1.0, &[]), |(share, filters)| (*share, filters))
    }

    pub(super) fn column(&self, column: usize) -> ColumnEstimate {
        self.columns.get(&column).copied().unwrap_or(DEFAULT_COLUMN)
    }
}

impl Planner {
    /// Asks nobody if one stage will do whatever the owners have.
    pub(super) async fn collect_statistics(&mut self, select: &mut Select) -> Result<(), Error> {
        let (questions, joins) = self.questions(select);
        for (source, Questions { items, .. }) in &questions {
            let filters = items
                .iter()
                .map(|(item, filters)| Some(Names::over_source(item, Expr::chain("AND", filters.clone())?)));
            let filter = filters.collect::<Option<Vec<_>>>().and_then(|filters| Expr::chain("OR", filters));
            let selection = selection::of(
                &self.names.sources[*source],
                filter.as_ref(),
                &self.scratch,
                &self.setting.scan.params,
            );
            self.statistics.selections.insert(*source, selection);
        }
        if questions.values().all(|questions| questions.may_be_null.is_empty()) && self.is_one_stage(select) {
            return Ok(());
        }
        let (samples, facts): (Vec<Fragment>, Vec<Fragment>) =
            questions.iter().map(|(source, questions)| self.fragments(*source, questions)).unzip();
        let scan = Scan {
            fragments: samples.into_iter().chain(facts).collect(),
            selections: self.statistics.selections.values().cloned().collect(),
            ..self.setting.scan.clone()
        };
        if scan.fragments.iter().any(|fragment| fragment.table.columns.len() > MAX_COLUMNS) {
            return Err(give_up("it reads too many columns"));
        }
        let names: Vec<&str> =
            questions.keys().map(|source| self.names.sources[*source].table_name()).collect();
        self.stages += 1;
        self.note(Step::of_stage(
            self.stages,
            "every owner",
            &format!("sample {} for statistics", names.join(", ")),
        ));
        let results = self.ask(scan, Stage { owners: None, is_one_of_several: true }).await?;

        let (mut answers, mut spreads) = (by_part(&results, 2 * questions.len())?, BTreeMap::new());
        let mut never_null = BTreeSet::new();
        for (at, (source, questions)) in questions.iter().enumerate() {
            let [samples, mut facts] =
                [at, answers.len() / 2 + at].map(|part| std::mem::take(&mut answers[part]));
            for column in &questions.may_be_null {
                if next_of(&mut facts).iter().all(|has_null| *has_null == Value::Integer(0)) {
                    never_null.extend(questions.items.iter().map(|(item, _)| item.columns[*column]));
                }
            }
            spreads.extend(self.estimate(*source, questions, samples, facts));
        }
        lock(&self.mailbox).warnings.extend(repeats::warnings(&self.names, select, &joins, &spreads));
        for block in &mut select.blocks {
            block.rewrite_all(&mut |part| {
                let known = as_owner_of(part).filter(|(value, peer)| {
                    never_null.contains(value)
                        && self.names.columns[*value].item == self.names.columns[*peer].item
                });
                known.map(|(_, peer)| *part = Expr::Column(peer)).is_some()
            });
        }
        Ok(())
    }

    fn is_one_stage(&self, select: &Select) -> bool {
        let network = |item: &&Item| matches!(item.relation, Relation::Network(_));
        let Some(block) = select.only_block().filter(|_| select.all_items().filter(network).count() > 1)
        else {
            return select.all_items().filter(network).count() <= 1;
        };
        if let [item] = &block.from[..]
            && let Some(inner) = item.derived()
            && !block.own_exprs().any(Node::reads_network)
        {
            return self.is_one_stage(inner);
        }
        let homes = self.names.homes(block, &Homes::new());
        block.from.iter().all(|item| network(&item))
            && self.names.joins_within_owners(block, None)
            && !block.upper_exprs().any(Node::reads_network)
            && block.conditions().all(|condition| {
                is_portable(condition) && self.names.stays_within_owners(condition, &homes, true)
            })
    }

    /// Also returns the columns that are joined across owners.
    fn questions(&self, select: &Select) -> (BTreeMap<usize, Questions>, Vec<(usize, usize)>) {
        let (blocks, read, joins) =
            (select.all_blocks(), select.all_columns(), repeats::joins(&self.names, select));
        let owned: BTreeSet<usize> =
            select.all_parts().filter_map(|part| Some(as_owner_of(part)?.0)).collect();
        let compared: BTreeSet<usize> = blocks.iter().flat_map(|block| compared_columns(block)).collect();
        let ranges = blocks.iter().flat_map(|block| block.conditions()).filter_map(as_range);
        let bounded: BTreeSet<usize> =
            ranges.filter(|(_, bound)| bound.reads_network()).map(|(column, _)| column).collect();
        let mut all = BTreeMap::<usize, Questions>::new();
        for (block, at, item) in blocks
            .iter()
            .flat_map(|block| block.from.iter().enumerate().map(move |(at, item)| (block, at, item)))
        {
            let Relation::Network(source) = item.relation else { continue };
            let questions = all.entry(source).or_default();
            let filters = block.filters_on(&[at]).filter(|filter| filter.is_harmless()).cloned().collect();
            questions.items.push((item.clone(), filters));
            for (place, column) in item.columns.iter().enumerate().filter(|(_, column)| read.contains(column))
            {
                let is_joined = joins.iter().any(|(a, b)| [a, b].contains(&column));
                questions.read.insert(place);
                questions.bounded.extend(bounded.contains(column).then_some(place));
                questions.compared.extend((is_joined || compared.contains(column)).then_some(place));
                questions.joined.extend(is_joined.then_some(place));
                questions.may_be_null.extend(owned.contains(column).then_some(place));
            }
        }
        (all, joins)
    }

    /// The sample and the facts. For a view they are about its whole table, which errs on the safe side.
    fn fragments(&self, source: usize, questions: &Questions) -> (Fragment, Fragment) {
        let source = &self.names.sources[source];
        let (table, name) = (&source.table, quote_name(source.table_name()));
        let passing =
            questions.items.iter().map(|(item, filters)| match Expr::chain("AND", filters.clone()) {
                Some(filter) => {
                    format!("count(*) FILTER (WHERE {})", Names::over_source(item, filter).sql(table))
                }
                None => "count(*)".to_owned(),
            });
        let each = |columns: &BTreeSet<usize>, sql: &dyn Fn(String) -> String| -> Vec<String> {
            columns.iter().map(|at| sql(table.name(*at))).collect()
        };
        let short = |value: String| {
            format!("iif(typeof({value}) = 'integer', {value}, substr(quote({value}), 1, 64))")
        };
        let sample = [
            vec!["count(*)".to_owned()],
            passing.collect(),
            each(&questions.read, &|c| format!("total(iif({c} >= '', octet_length({c}) + 2, 6))")),
            each(&questions.compared, &|c| format!("count({c}), count(DISTINCT {c})")),
            each(&questions.joined, &|c| {
                format!("{}, {}", short(format!("min({c})")), short(format!("max({c})")))
            }),
            each(&questions.bounded, &|c| {
                let values = format!(
                    "SELECT iif({c} >= '', substr({c}, 1, 32), {c}) AS v, row_number() OVER () AS n FROM {name} WHERE {c} < x''"
                );
                format!("(SELECT json_group_array(v) FROM ({values}) WHERE n % {VALUE_STEP} = 1)")
            }),
        ];
        let facts = [
            vec![PEER_COLUMN.to_owned()],
            each(&questions.may_be_null, &|c| format!("EXISTS (SELECT 1 FROM {name} WHERE {c} IS NULL)")),
            each(&questions.joined, &|c| {
                format!(
                    "(SELECT count(DISTINCT {c}) = count({c}) FROM (SELECT {c} FROM {name} LIMIT {HEAD_ROWS}))"
                )
            }),
        ];
        let fragment = |outputs: &[Vec<String>], columns: BTreeSet<usize>, tail: &str, method| {
            let plain = source.fragment("", None, "", columns, Combine::CONCATENATE);
            let table = Table { name: source.table_name().to_owned(), ..plain.table };
            Fragment {
                table,
                sql: format!("SELECT {} FROM {name}{tail}", outputs.concat().join(", ")),
                method,
                ..plain
            }
        };
        let exact = questions.may_be_null.union(&questions.joined).copied().chain(source.peer_column());
        (
            fragment(&sample, questions.read.clone(), "", Method::Sampled),
            fragment(&facts, exact.collect(), " LIMIT 1", Method::Plain),
        )
    }

    /// Returns how the values of each joined column are spread over the owners.
    fn estimate(
        &mut self,
        source: usize,
        questions: &Questions,
        mut samples: Answers,
        mut facts: Answers,
    ) -> Vec<(usize, Spread)> {
        samples.retain(|owner, _| facts.contains_key(owner));
        let mut numbers = || -> Vec<f64> { next_of(&mut samples).iter().map(number).collect() };
        let (rows, sampled) = (numbers(), numbers());
        let (total, all_sampled): (f64, f64) = (rows.iter().sum(), sampled.iter().sum());
        let weighed = |counts: Vec<f64>| -> f64 {
            counts
                .iter()
                .zip(&rows)
                .zip(&sampled)
                .map(|((count, rows), sampled)| count * rows / sampled.max(1.0))
                .sum::<f64>()
                / total.max(1.0)
        };
        for (item, filters) in &questions.items {
            // That no sampled row passes does not mean that none does.
            let share = weighed(numbers()).max(0.5 / all_sampled.max(1.0));
            self.statistics.shares.insert(item.id, (share, filters.clone()));
        }
        let mut estimates: BTreeMap<usize, ColumnEstimate> = questions
            .read
            .iter()
            .map(|at| (*at, ColumnEstimate { width: weighed(numbers()), distinct: total }))
            .collect();
        let mut is_unique = BTreeMap::new();
        for at in &questions.compared {
            let (values, distinct) = (numbers(), numbers());
            is_unique.insert(*at, values == distinct);
            let owners = rows.len().max(1) as f64;
            let mean = |counts: &[f64]| counts.iter().sum::<f64>() / owners;
            let is_peer = self.names.sources[source].peer_column() == Some(*at);
            let distinct = if is_peer {
                owners
            } else {
                population(mean(&values), mean(&distinct), total, total <= all_sampled)
            };
            estimates.entry(*at).and_modify(|estimate| estimate.distinct = distinct);
        }
        let mut spreads = Vec::new();
        for at in &questions.joined {
            let is_unique = next_of(&mut facts).iter().all(|is| *is == Value::Integer(1)) && is_unique[at];
            let spread = Spread::of(is_unique, &next_of(&mut samples), &next_of(&mut samples), total);
            spreads.extend(questions.items.iter().map(|(item, _)| (item.columns[*at], spread)));
        }
        for at in &questions.bounded {
            let items = |array: &Value| match array {
                Value::Text(text) => {
                    Some(str::from_utf8(text).ok()?.strip_prefix('[')?.strip_suffix(']')?.to_owned())
                }
                _ => None,
            };
            let values: Vec<String> =
                next_of(&mut samples).iter().filter_map(items).filter(|items| !items.is_empty()).collect();
            self.statistics
                .values
                .extend(questions.items.iter().map(|(item, _)| (item.columns[*at], values.join(","))));
        }
        for (item, _) in &questions.items {
            self.statistics
                .columns
                .extend(estimates.iter().map(|(at, estimate)| (item.columns[*at], *estimate)));
        }
        self.statistics.tables.insert(source, (facts.into_keys().collect(), total));
        spreads
    }
}

fn compared_columns(block: &Block) -> Vec<usize> {
    let equalities = block
        .conditions()
        .filter(|condition| condition.as_infix("=").is_some() && condition.columns().count() > 1);
    let memberships =
        block.own_exprs().flat_map(Expr::parts).filter_map(|part| Some((part, part.as_subquery()?.1)));
    let listed = memberships
        .flat_map(|(part, select)| select.blocks.iter().flat_map(|block| &block.outputs).chain([part]));
    let distinct = block.outputs.iter().filter(|_| block.distinct);
    equalities.chain(listed).chain(&block.group_by).chain(distinct).flat_map(Expr::columns).collect()
}

/// How many different values there are in all, if so many were among so many that were drawn from each owner.
fn population(drawn: f64, distinct: f64, rows: f64, is_census: bool) -> f64 {
    if is_census && distinct < drawn {
        return distinct;
    }
    // By bisection, the number of equally frequent values of which that many would be expected.
    let (mut low, mut high) = (distinct.max(1.0), rows.max(1.0));
    for _ in 0..32 {
        let middle = (low * high).sqrt();
        if middle * (1.0 - (-drawn / middle).exp()) < distinct { low = middle } else { high = middle }
    }
    high
}

/// Each row begins with its owner's name.
fn by_part(results: &[Spool], parts: usize) -> Result<Vec<Answers>, Error> {
    let mut all = vec![Answers::new(); parts];
    for batch in results.iter().flat_map(Spool::batches) {
        let batch = batch?;
        let answers = all.get_mut(batch.part as usize).ok_or_else(Error::malformed_rows)?;
        for mut row in batch.rows.iter() {
            let Some(ValueRef::Text(owner)) = row.next() else { return Err(Error::malformed_rows()) };
            let values: Vec<Value> = row.map(Value::from).collect();
            if answers.insert(String::from_utf8_lossy(owner).into_owned(), values.into_iter()).is_some() {
                return Err(give_up("two owners have the same name"));
            }
        }
    }
    Ok(all)
}

fn next_of(answers: &mut Answers) -> Vec<Value> {
    answers.values_mut().map(|values| values.next().unwrap_or(Value::Null)).collect()
}

fn number(value: &Value) -> f64 {
    match value {
        Value::Integer(integer) => (*integer).max(0) as f64,
        Value::Real(real) if real.is_finite() => real.max(0.0),
        _ => 0.0,
    }
}
