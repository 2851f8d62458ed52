use anyhow::Result;
use trawl::Client;
use trawl::api::Running;

use crate::common::{FormatFlag, asker, subject};
use crate::output::{printable, text_table};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(clap::Subcommand)]
enum Command {
    /// End a client's statement, or another peer's scan, whose answer then lacks this owner and says why
    Kill {
        id: u64,
        #[command(flatten)]
        format: FormatFlag,
    },
}

pub(crate) fn run(client: &Client, Args { command, format }: Args) -> Result<()> {
    let whose = |task: &Running| asker(&task.asker, task.user.as_deref());
    if let Some(Command::Kill { id, format }) = command {
        let task = client.kill(id)?;
        return format
            .print(&task, |out| writeln!(out, "killed {} {id} of {}", task.kind, printable(&whose(&task))));
    }
    let (activity, seconds) = (client.activity()?, |ms: u64| format!("{:.1} s", ms as f64 / 1000.0));
    let rows = activity.running.iter().map(|task| {
        [
            task.id.to_string(),
            whose(task),
            task.kind.clone(),
            task.state.name().to_owned(),
            seconds(task.elapsed_ms),
            seconds(task.processor_ms),
            task.rows.to_string(),
            subject(task.sql.as_deref(), &task.tables),
        ]
    });
    format.print(&activity, |out| match activity.running.len() {
        0 => writeln!(out, "nothing is running"),
        _ => text_table(out, ["id", "for", "kind", "state", "time", "processor", "rows", "sql"], rows),
    })
}
