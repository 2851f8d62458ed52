//! `trawl member`.

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use trawl::Client;
use trawl::api::{MemberRequest, Role};

use crate::common::FormatFlag;
use crate::output::{printable, warn};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Give a member another role, or other groups
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        /// The member's name or id
        name: String,
        /// Its new role
        #[arg(long, group = "change", value_parser = roles())]
        role: Option<Role>,
        /// One of its groups. Those given take the place of all that it has
        #[arg(long = "group", group = "change", value_name = "GROUP")]
        groups: Vec<String>,
        /// Take it out of every group
        #[arg(long, group = "change", conflicts_with = "groups")]
        no_groups: bool,
        #[command(flatten)]
        format: FormatFlag,
    },
}

pub(super) fn roles() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(["admin", "member", "reader"]).try_map(|name| name.parse::<Role>())
}

pub(crate) fn run(
    client: &Client,
    Command::Set { name, role, groups, no_groups, format }: Command,
) -> Result<()> {
    let mut request = MemberRequest::default();
    (request.name, request.role) = (name, role);
    request.groups = (no_groups || !groups.is_empty()).then_some(groups);
    let member = client.set_member(&request)?;
    warn(&member.warnings);
    let groups = if member.groups.is_empty() { "none".to_owned() } else { member.groups.join(", ") };
    format.print(&member, |out| {
        writeln!(out, "{}: role {}, groups {groups}", printable(&member.name), member.role)
    })
}
