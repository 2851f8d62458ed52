use std::io::{self, BufWriter, IsTerminal, Read};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::ZonedDateTime;
use serde_json::value::RawValue;
use trawl::api::{DetailedStats, FailureDetail, FollowRequest, FollowState, QueryRequest, Status};
use trawl::{Answer, Client};
use trawl_sql::split_statements;

use crate::common::{counted, duration};
use crate::output::{RowFormat, describe_partial, describe_stale, excerpt, note, print_answer, size, warn};
use crate::{follow, shell};

const PARTIAL: u8 = 3;
const MAX_SCRIPT_BYTES: u64 = 256 << 20;

/// A SELECT reads every owner's rows. Writes and DDL act on this peer's own database alone.
#[derive(Clone, clap::Args)]
pub(crate) struct Args {
    /// One or more statements [default: standard input, or a shell on a terminal]
    sql: Option<String>,
    #[command(flatten)]
    pub(crate) printing: Printing,
    /// How long owners have to answer before they count as missing
    #[arg(long, default_value = "5s", value_parser = duration)]
    timeout: Duration,
    /// Ask even the owners known to be offline, and see what other programs changed a moment ago
    #[arg(long)]
    fresh: bool,
    /// Values for the statement's parameters, as a JSON array or object
    #[arg(long, value_name = "JSON", value_parser = |text: &str| RawValue::from_string(text.to_owned()))]
    params: Option<Box<RawValue>>,
    /// Store the query in the network, and print the answer again as missing owners return
    #[arg(long)]
    follow: bool,
    /// With --follow: how long to wait for them [default: 24h]
    #[arg(long, requires = "follow", value_parser = duration)]
    expires: Option<Duration>,
    /// With --follow: print the first answer and exit; see `trawl follow`
    #[arg(long, requires = "follow")]
    detach: bool,
}

#[derive(Clone, clap::Args)]
pub(crate) struct Printing {
    /// How to print the rows
    #[arg(long, value_enum, default_value_t = RowFormat::Table)]
    pub(crate) format: RowFormat,
    /// With --format csv: put ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    spreadsheet: bool,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<ExitCode> {
    let script = match &args.sql {
        Some(sql) => sql.clone(),
        None if io::stdin().is_terminal() && !args.follow => {
            return shell::run(client, args);
        }
        None => read_script()?,
    };
    ensure!(
        !script.trim_start().starts_with('.'),
        "commands such as .tables work only in the shell; in a script, use `trawl schema` and --format"
    );
    let (mut statements, rest) = split_statements(script.trim_start_matches('\u{feff}'));
    statements.extend(Some(rest).filter(|rest| !rest.is_empty()));
    match statements[..] {
        [] => bail!("there is no statement to run; give SQL as an argument or on standard input"),
        [sql] if args.follow => start_following(client, args, sql),
        _ if args.follow => bail!("--follow takes one statement"),
        [sql] => execute(client, args, sql).map(exit_code),
        _ => {
            let run =
                |(number, sql)| execute(client, args, sql).with_context(|| format!("statement {number}"));
            (1..)
                .zip(statements)
                .map(run)
                .try_fold(false, |any, is_partial| Ok(any | is_partial?))
                .map(exit_code)
        }
    }
}

pub(crate) fn exit_code(is_partial: bool) -> ExitCode {
    if is_partial { ExitCode::from(PARTIAL) } else { ExitCode::SUCCESS }
}

fn read_script() -> Result<String> {
    let mut script = String::new();
    io::stdin()
        .take(MAX_SCRIPT_BYTES + 1)
        .read_to_string(&mut script)
        .context("cannot read SQL from standard input")?;
    ensure!(
        script.len() as u64 <= MAX_SCRIPT_BYTES,
        "a script may take {} MiB; split it",
        MAX_SCRIPT_BYTES >> 20
    );
    Ok(script)
}

fn milliseconds(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Runs one statement, and says whether its answer was partial.
fn execute(client: &Client, args: &Args, sql: &str) -> Result<bool> {
    args.printing.print(ask(client, args, sql, None)?)
}

/// An error in the SQL comes with its place.
pub(crate) fn ask(client: &Client, args: &Args, sql: &str, id: Option<String>) -> Result<Answer> {
    let (params, fresh, timeout_ms) =
        (args.params.clone(), Some(args.fresh), Some(milliseconds(args.timeout)));
    client.query(&QueryRequest { sql: sql.to_owned(), params, fresh, timeout_ms, id }).map_err(|error| {
        match error.downcast_ref() {
            Some(FailureDetail { message, position: Some(position), .. }) => {
                anyhow!("{message}\n{}", excerpt(sql, *position))
            }
            _ => error,
        }
    })
}

fn start_following(client: &Client, args: &Args, sql: &str) -> Result<ExitCode> {
    let (timeout_ms, expires_ms) = (Some(milliseconds(args.timeout)), args.expires.map(milliseconds));
    let started = client.follow(&FollowRequest {
        sql: sql.to_owned(),
        params: args.params.clone(),
        timeout_ms,
        expires_ms,
    })?;
    if args.detach {
        let is_partial = args.printing.print(client.follow_answer(started.id)?)?;
        note(if is_partial {
            follow::how_to_return(client, &started)
        } else {
            format!("Kept as followed query {}.", started.id)
        });
        return Ok(exit_code(is_partial));
    }
    let (id, had_to_wait) = (started.id, started.state == FollowState::Waiting);
    let code = follow::watch(client, started, &args.printing);
    if !had_to_wait {
        client.cancel_follow(id)?;
    }
    code
}

impl Printing {
    /// Prints the rows and the notes on them, and says whether the answer was partial.
    pub(crate) fn print(&self, answer: Answer) -> Result<bool> {
        self.print_to(io::stdout().lock(), answer)
    }

    pub(crate) fn print_to(&self, out: impl io::Write, answer: Answer) -> Result<bool> {
        let mut out = BufWriter::with_capacity(64 * 1024, out);
        let (rows, summary) = print_answer(&mut out, answer, self.format, self.spreadsheet)?;
        warn(&summary.warnings);
        let is_for_people = self.format == RowFormat::Table;
        let stale = summary
            .completeness
            .as_ref()
            .map(|completeness| &completeness.stale)
            .filter(|stale| !stale.is_empty());
        stale.into_iter().for_each(|stale| note(describe_stale(stale)));
        match (&summary.completeness, &summary.stats, summary.changes) {
            (Some(completeness), ..) if completeness.status == Status::Partial => {
                note(describe_partial(completeness, &ZonedDateTime::now()));
                return Ok(true);
            }
            (Some(completeness), Some(DetailedStats { basic: stats, bytes, .. }), _)
                if is_for_people && stale.is_none() && stats.owners_asked + stats.messages as usize > 0 =>
            {
                let (rows, owners) = (counted(rows, "row"), counted(completeness.owners, "owner"));
                let pruned = (stats.owners_asked < completeness.owners)
                    .then(|| format!(", {} of them asked", stats.owners_asked));
                let moved = (*bytes > 0).then(|| format!("; {} moved", size(*bytes as f64)));
                note(format_args!(
                    "complete: {rows} from {owners} in {:.1} ms{}{}",
                    stats.elapsed_ms,
                    pruned.unwrap_or_default(),
                    moved.unwrap_or_default()
                ));
            }
            (.., Some(changes)) if is_for_people => {
                note(format_args!("done: {} changed", counted(changes, "row")))
            }
            _ => {}
        }
        Ok(false)
    }
}
