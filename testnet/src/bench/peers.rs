//! trawl's side: a client of one peer, and what the peers take of the machine.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::{Value, json};

use super::Side;
use super::cases::{Answer, Bound, Case, Field};
use crate::launch::{Member, Testnet};

const TIMEOUT_MS: u64 = 120_000;
/// For what starting and querying have left behind to be freed, and for the measurement itself.
const SETTLING: Duration = Duration::from_secs(40);
const REST: Duration = Duration::from_secs(20);

pub(super) struct Client {
    agent: ureq::Agent,
    address: String,
    authorization: String,
}

/// For each peer: the mean, and the most.
#[derive(Debug, Serialize)]
pub struct Idle {
    pub memory_mb: [f64; 2],
    pub core_percent: [f64; 2],
    /// The mean of what crosses the loopback interface, with TCP's and IP's headers.
    pub sent_kb_per_second: f64,
}

impl Client {
    pub(super) fn new(member: &Member) -> Result<Self> {
        let endpoint: Value = serde_json::from_slice(&fs::read(member.folder().join("endpoint.json"))?)?;
        let field = |name: &str| endpoint[name].as_str().context("endpoint.json is incomplete");
        Ok(Self {
            agent: ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into(),
            address: field("http")?.to_owned(),
            authorization: format!("Bearer {}", field("token")?),
        })
    }

    pub(super) fn post(&self, route: &str, body: &Value) -> Result<Value> {
        let request = self
            .agent
            .post(format!("http://{}{route}", self.address))
            .header("Authorization", &self.authorization);
        let reply: Value =
            serde_json::from_slice(&request.send(body.to_string())?.body_mut().read_to_vec()?)?;
        ensure!(reply.get("error").is_none(), "{}", reply["error"]["message"]);
        Ok(reply)
    }

    pub(super) fn query(&self, case: &Case<'_>, bounds: &[Bound]) -> Result<Value> {
        let value = |bound: &Bound| match bound {
            Bound::Integer(integer) => json!(integer),
            Bound::Real(real) => json!(real),
        };
        let params: Vec<Value> = bounds.iter().map(value).collect();
        let reply = self.post(
            "/v1/query",
            &json!({"sql": case.sql, "params": params, "fresh": case.is_fresh, "timeout_ms": TIMEOUT_MS}),
        )?;
        ensure!(
            reply["completeness"]["status"] == "complete",
            "an answer lacks owners, such as {}",
            reply["completeness"]["missing"][0]
        );
        Ok(reply)
    }
}

impl Side for Client {
    fn ask(&mut self, case: &Case<'_>, bounds: &[Bound]) -> Result<Answer> {
        Ok(rows(&self.query(case, bounds)?))
    }
}

pub(super) fn rows(reply: &Value) -> Answer {
    let field = |value: &Value| {
        value.as_f64().map_or_else(|| Field::parse(value.as_str().unwrap_or("")), Field::Number)
    };
    let row = |row: &Value| row.as_array().into_iter().flatten().map(field).collect();
    reply["rows"].as_array().into_iter().flatten().map(row).collect()
}

/// The most resident memory that any peer has had since it started.
pub(super) fn peak_megabytes(testnet: &Testnet) -> Result<f64> {
    testnet.members().iter().filter_map(Member::pid).try_fold(0.0, |most, pid| {
        Ok(f64::max(most, numbers_after(&format!("/proc/{pid}/status"), "\nVmHWM:")?[0] * 1024.0 / 1e6))
    })
}

/// Nothing else should use the loopback interface meanwhile.
pub(super) fn measure_idle(testnet: &Testnet, pause: impl Fn(Duration) -> Result<()>) -> Result<Idle> {
    let pids: Vec<i32> = testnet.members().iter().filter_map(Member::pid).collect();
    let each = |read: fn(i32) -> Result<f64>| pids.iter().map(|pid| read(*pid)).collect::<Result<Vec<f64>>>();
    let spread = |values: Vec<f64>| {
        [values.iter().sum::<f64>() / values.len() as f64, values.into_iter().fold(0.0, f64::max)]
    };
    pause(SETTLING)?;
    let (began, before, sent) = (Instant::now(), each(processor_seconds)?, loopback_bytes()?);
    pause(REST)?;
    let (seconds, after, sent) =
        (began.elapsed().as_secs_f64(), each(processor_seconds)?, loopback_bytes()? - sent);
    Ok(Idle {
        memory_mb: spread(each(proportional_megabytes)?),
        core_percent: spread(
            after.iter().zip(before).map(|(after, before)| 100.0 * (after - before) / seconds).collect(),
        ),
        sent_kb_per_second: sent / 1000.0 / seconds / pids.len() as f64,
    })
}

/// The numbers that follow `label` in a file of the kernel's.
fn numbers_after(path: &str, label: &str) -> Result<Vec<f64>> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let line = text.split_once(label).and_then(|(_, rest)| rest.lines().next());
    let numbers: Vec<f64> =
        line.unwrap_or("").split_whitespace().filter_map(|word| word.parse().ok()).collect();
    ensure!(!numbers.is_empty(), "{path} has no {label}");
    Ok(numbers)
}

fn processor_seconds(pid: i32) -> Result<f64> {
    let fields = numbers_after(&format!("/proc/{pid}/stat"), ") ")?;
    // In user mode and in the kernel.
    Ok(fields.iter().skip(10).take(2).sum::<f64>() / rustix::param::clock_ticks_per_second() as f64)
}

fn proportional_megabytes(pid: i32) -> Result<f64> {
    Ok(numbers_after(&format!("/proc/{pid}/smaps_rollup"), "\nPss:")?[0] * 1024.0 / 1e6)
}

fn loopback_bytes() -> Result<f64> {
    Ok(numbers_after("/proc/net/dev", " lo:")?[0])
}
