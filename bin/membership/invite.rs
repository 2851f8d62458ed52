//! `trawl invite` and `trawl network lock`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use trawl::Client;
use trawl::api::{InviteRequest, Role, TicketStatus, Tickets};

use super::member::roles;
use crate::common::{FormatFlag, duration};
use crate::output::{text_table, warn};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// The role of those that join with it [default: admin]
    #[arg(long, value_parser = roles())]
    role: Option<Role>,
    /// A group that they are in; may be repeated
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
    /// How long it admits anyone, such as 1h or 7days
    #[arg(long, value_parser = duration, value_name = "DURATION")]
    expires: Option<Duration>,
    /// How many peers can join with it
    #[arg(long, value_name = "N")]
    uses: Option<u32>,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the tickets that have been issued, and who has used them
    List(FormatFlag),
    /// End a ticket. Those that have joined with it stay
    Revoke {
        /// From `trawl invite list`
        id: String,
        #[command(flatten)]
        format: FormatFlag,
    },
}

#[derive(clap::Subcommand)]
pub(crate) enum Network {
    /// End every ticket issued so far, plain ones too. Members stay
    Lock(FormatFlag),
}

pub(crate) fn run(client: &Client, args: Args) -> Result<()> {
    match args.command {
        Some(Command::List(format)) => {
            let list = client.tickets()?;
            format.print(&list, |out| describe(out, &list))
        }
        Some(Command::Revoke { id, format }) => {
            let list = client.revoke_ticket(&id)?;
            warn(&list.warnings);
            format.print(&list, |out| writeln!(out, "the ticket {id} admits nobody any more"))
        }
        None => {
            let mut request = InviteRequest::default();
            (request.role, request.groups, request.uses) = (args.role, args.groups, args.uses);
            request.expires_ms = args.expires.map(|life| life.as_millis().try_into().unwrap_or(u64::MAX));
            let invite = client.invite_with(&request)?;
            args.format.print(&invite, |out| writeln!(out, "{}", invite.ticket))?;
            warn(&invite.warnings);
            Ok(())
        }
    }
}

pub(crate) fn lock(client: &Client, format: &FormatFlag) -> Result<()> {
    let list = client.lock_network()?;
    warn(&list.warnings);
    format.print(&list, |out| writeln!(out, "no ticket issued so far admits anybody any more"))
}

fn describe(out: &mut dyn Write, list: &Tickets) -> io::Result<()> {
    let date = |seconds: u64| Timestamp::from_second(seconds.try_into().ok()?).ok().map(|it| it.to_string());
    let row = |ticket: &TicketStatus| {
        let used = ticket.used_by.len();
        [
            ticket.id.clone(),
            ticket.state.clone(),
            ticket.role.to_string(),
            ticket.groups.join(", "),
            ticket.expires_at.and_then(date).unwrap_or_else(|| "never".to_owned()),
            ticket.uses.map_or(used.to_string(), |uses| format!("{used} of {uses}")),
            ticket.issuer.clone(),
        ]
    };
    if !list.tickets.is_empty() {
        let header = ["id", "state", "role", "groups", "expires", "uses", "issuer"];
        text_table(out, header, list.tickets.iter().map(row))?;
        writeln!(out)?;
    }
    if list.locked {
        writeln!(out, "the network has been locked, so only open tickets in this list admit anyone")
    } else {
        writeln!(out, "plain tickets are not listed, and admit admins until `trawl network lock`")
    }
}
