//! Followed queries, after `trawl query --follow` has started them.

use std::process::ExitCode;

use anyhow::Result;
use jiff::{Timestamp, tz::TimeZone};
use trawl::Client;
use trawl::api::{Follow, FollowState};

use crate::common::{FormatFlag, command_line};
use crate::output::{note, percent, text_table};
use crate::query::{Printing, exit_code};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List this peer's followed queries
    List(FormatFlag),
    /// Print a followed query's answer as it stands
    Read {
        id: u64,
        /// Go on printing it as it improves
        #[arg(long)]
        follow: bool,
        #[command(flatten)]
        printing: Printing,
    },
    /// Withdraw a followed query from the network, and delete its answer
    Cancel { id: u64 },
}

pub(crate) fn run(client: &Client, command: &Command) -> Result<ExitCode> {
    match command {
        Command::List(format) => {
            let list = client.follows()?;
            let header = ["id", "state", "owners", "rows", "expires", "sql"];
            format.print(&list, |out| text_table(out, header, list.follows.iter().map(describe)))?;
        }
        Command::Read { id, follow: true, printing } => {
            return watch(client, client.await_follow(*id, 0)?, printing);
        }
        Command::Read { id, follow: false, printing } => {
            return printing.print(client.follow_answer(*id)?).map(exit_code);
        }
        Command::Cancel { id } => note(format_args!("cancelled {}", client.cancel_follow(*id)?.id)),
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints the answer again each time more owners are in it, until it is complete or has expired.
pub(crate) fn watch(client: &Client, mut follow: Follow, printing: &Printing) -> Result<ExitCode> {
    let mut printed = None;
    loop {
        let progress = |follow: &Follow| {
            (follow.completeness.owners, follow.completeness.missing.len(), follow.error.is_some())
        };
        let is_first = printed.is_none();
        if printed.replace(progress(&follow)) != Some(progress(&follow))
            && !printing.print(client.follow_answer(follow.id)?)?
        {
            return Ok(ExitCode::SUCCESS);
        }
        match follow.state {
            FollowState::Waiting if is_first => {
                note(format_args!("{} Ctrl-C detaches.", how_to_return(client, &follow)))
            }
            FollowState::Waiting => {}
            // The missing owners deny it.
            FollowState::Complete => return Ok(exit_code(true)),
            FollowState::Expired | FollowState::Failed => {
                note("the query has expired");
                return Ok(exit_code(true));
            }
        }
        let is_kept = || format!("the query is still stored; {}", how_to_read(client, &follow));
        follow = match client.await_follow(follow.id, follow.revision) {
            Err(cause) if client.follows().is_err() => return Err(cause.context(is_kept())),
            result => result?,
        };
    }
}

pub(crate) fn how_to_return(client: &Client, follow: &Follow) -> String {
    format!("Waiting for the missing owners until {}; {}.", expiry(follow), how_to_read(client, follow))
}

/// It names the peer, since an id means nothing on another, and a testnet's commands go to whichever runs.
fn how_to_read(client: &Client, follow: &Follow) -> String {
    let command = command_line(client.folder().path(), &["follow", "read", &follow.id.to_string()]);
    format!("read it later with `{command}`")
}

fn expiry(follow: &Follow) -> String {
    let moment =
        Timestamp::from_second(follow.expires_at.try_into().unwrap_or(i64::MAX)).unwrap_or(Timestamp::MAX);
    moment.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M").to_string()
}

fn describe(follow: &Follow) -> [String; 6] {
    let completeness = &follow.completeness;
    [
        follow.id.to_string(),
        format!("{:?}", follow.state).to_lowercase(),
        format!(
            "{} of {}",
            completeness.owners.saturating_sub(completeness.missing.len()),
            completeness.owners
        ),
        completeness.estimated_share.map(percent).unwrap_or_default(),
        expiry(follow),
        follow.sql.split_whitespace().collect::<Vec<_>>().join(" "),
    ]
}
