//! Faults for real processes, with every answer judged against the peers' own files.

use std::collections::{BTreeMap, BTreeSet};
use std::env::current_exe;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use trawl::api::QueryRequest;
use trawl::{Client, Folder};
use trawl_sql::quote_name;
use trawl_testnet::launch::{Churn, Member, Testnet};

use crate::common::{FormatFlag, duration, interruption, share};
use crate::output::note;

const TIMEOUT_MS: u64 = 2000;
/// How long the network has to give a complete answer once every peer is back.
const RECOVERY_LIMIT: Duration = Duration::from_secs(60);

/// Kills, stops, suspends and brings back peers while asking queries, then brings all back.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to go on
    #[arg(long, default_value = "60s", value_parser = duration)]
    duration: Duration,
    /// The time from one fault or return to the next
    #[arg(long, default_value = "2s", value_parser = duration)]
    interval: Duration,
    /// The share of peers to keep away
    #[arg(long, default_value = "20%", value_parser = share)]
    away: f64,
    /// Chooses the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(Serialize)]
struct Sample {
    seconds: f64,
    event: String,
    online: usize,
    answered: usize,
    /// The share of all rows in the answer, and the share that the answer took itself to have.
    recall: f64,
    estimated_share: Option<f64>,
    recall_online: f64,
    wrong: bool,
}

#[derive(Serialize)]
struct Report {
    queries: usize,
    wrong_answers: usize,
    recall_online: f64,
    samples: Vec<Sample>,
}

/// The table that is counted, and each owner's true count.
struct Truth {
    table: String,
    rows: BTreeMap<String, u64>,
}

pub(super) fn run(testnet: &Testnet, args: &Args) -> Result<()> {
    // Ctrl-C must not leave peers suspended. A second one ends the command at once.
    let is_interrupted = interruption()?;
    let mut churn = Churn::begin(testnet, &current_exe()?, args.away, args.seed)?;
    let tables = client(churn.any_online())?.status()?.tables;
    let table = tables
        .into_iter()
        .min_by_key(|table| table.name != "orders")
        .context("the testnet shares no table")?
        .name;
    let truth = Truth { rows: testnet.count_rows(&table)?, table };
    let (began, mut samples) = (Instant::now(), Vec::new());
    args.format.for_people("seconds  online  answered  recall  estimated  of online  event")?;
    let mut observe = |churn: &mut Churn<'_>, event: String| -> Result<bool> {
        let sample = ask(churn, &truth, began, event)?;
        let estimated = sample.estimated_share.map_or_else(|| "-".to_owned(), |share| format!("{share:.3}"));
        let Sample { seconds, online, answered, recall, recall_online, ref event, wrong, .. } = sample;
        let flag = if wrong { "  WRONG ANSWER" } else { "" };
        args.format.for_people(&format!("{seconds:7.1}  {online:6}  {answered:8}  {recall:6.3}  {estimated:>9}  {recall_online:9.3}  {event}{flag}"))?;
        samples.push(sample);
        Ok(answered == truth.rows.len())
    };
    let goes_on = || began.elapsed() < args.duration && !is_interrupted.load(Ordering::Relaxed);
    while goes_on() {
        let (step, event) = (Instant::now(), churn.step()?);
        observe(&mut churn, event)?;
        while goes_on() && step.elapsed() < args.interval {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    churn.bring_all_back()?;
    let healing = Instant::now();
    while !observe(&mut churn, "all are back".to_owned())? {
        ensure!(healing.elapsed() < RECOVERY_LIMIT, "the network did not recover");
        std::thread::sleep(Duration::from_secs(1));
    }
    let (queries, wrong_answers) = (samples.len(), samples.iter().filter(|sample| sample.wrong).count());
    let recall_online = samples.iter().map(|sample| sample.recall_online).sum::<f64>() / queries as f64;
    args.format.print(&Report { queries, wrong_answers, recall_online, samples }, |_| Ok(()))?;
    note(format_args!(
        "{queries} queries, {wrong_answers} wrong; mean recall of online owners' rows {recall_online:.4}"
    ));
    ensure!(
        wrong_answers == 0,
        "seed {}: some answers were wrong, unless the table was written meanwhile",
        args.seed
    );
    Ok(())
}

fn client(member: &Member) -> Result<Client> {
    Client::new(&Folder::new(member.folder()))
}

fn ask(churn: &mut Churn<'_>, truth: &Truth, began: Instant, event: String) -> Result<Sample> {
    let sql = format!("SELECT _peer, count(*) FROM {} GROUP BY 1", quote_name(&truth.table));
    let mut answer = client(churn.any_online())?.query(&QueryRequest {
        sql,
        timeout_ms: Some(TIMEOUT_MS),
        ..QueryRequest::default()
    })?;
    let mut counts: BTreeMap<String, u64> = BTreeMap::new();
    while let Some(row) = answer.next_row()? {
        counts.extend([serde_json::from_str::<(String, u64)>(row)?]);
    }
    let completeness = answer.finish()?.completeness.context("the answer has no completeness")?;
    let missing: BTreeSet<&str> = completeness.missing.iter().map(|owner| owner.name.as_str()).collect();
    let expected = truth.rows.iter().filter(|(name, rows)| **rows > 0 && !missing.contains(name.as_str()));
    let recall = |names: Vec<&str>| {
        let sum = |rows: &BTreeMap<String, u64>| {
            names.iter().filter_map(|name| rows.get(*name)).sum::<u64>() as f64
        };
        if sum(&truth.rows) > 0.0 { sum(&counts) / sum(&truth.rows) } else { 1.0 }
    };
    Ok(Sample {
        seconds: began.elapsed().as_secs_f64(),
        event,
        online: churn.online().count(),
        answered: completeness.owners.saturating_sub(missing.len()),
        recall: recall(truth.rows.keys().map(String::as_str).collect()),
        estimated_share: completeness.estimated_share,
        recall_online: recall(churn.online().map(Member::name).collect()),
        wrong: !expected.eq(&counts) || completeness.owners != truth.rows.len(),
    })
}
