//! The prompt that `trawl query` opens on a terminal.

mod completion;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use clap::ValueEnum;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use signal_hook::consts::SIGINT;
use trawl::Client;
use trawl_sql::split_statements;

use crate::common::{counted, request_id, while_watching};
use crate::output::{RowFormat, note, printable};
use crate::query::{self, Args};
use crate::schema;
use completion::Names;

const COMMANDS: [(&str, &str); 7] = [
    (".tables", "List the tables and views"),
    (".schema", "[TABLE]  Show the columns, and which owners differ"),
    (".mode", "table|csv|json|jsonl  Choose how rows are printed"),
    (".timer", "on|off  Show how long each statement takes"),
    (".help", "Show this"),
    (".quit", "Leave, as Ctrl-D does"),
    (".exit", "The same"),
];
const HISTORY_ENTRIES: usize = 2000;
const INTERRUPT_CHECK: Duration = Duration::from_millis(50);

struct Shell<'a> {
    client: &'a Client,
    args: Args,
    is_timing: bool,
    is_interrupted: Arc<AtomicBool>,
}

/// Standard output, until Ctrl-C.
struct Interruptible<'a>(&'a AtomicBool);

pub(crate) fn run(client: &Client, args: &Args) -> Result<ExitCode> {
    let config =
        Config::builder().max_history_size(HISTORY_ENTRIES)?.completion_type(CompletionType::List).build();
    let (mut editor, history) =
        (Editor::<Names, FileHistory>::with_config(config)?, client.folder().path().join("history"));
    // A shell is of use without its history too.
    let _ = editor.load_history(&history);
    let mut shell = Shell { client, args: args.clone(), is_timing: false, is_interrupted: Arc::default() };
    signal_hook::flag::register(SIGINT, Arc::clone(&shell.is_interrupted))?;
    note("End each statement with a semicolon. Tab completes, .help lists the commands, and Ctrl-D leaves.");
    let mut unfinished = String::new();
    loop {
        if unfinished.is_empty() {
            editor.set_helper(Some(Names(client.schema().unwrap_or_default())));
        }
        let line = match editor.readline(if unfinished.is_empty() { "trawl> " } else { "  ...> " }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => (unfinished.clear(), String::new()).1,
            Err(ReadlineError::Eof) => return Ok(ExitCode::SUCCESS),
            Err(error) => return Err(error.into()),
        };
        let (script, is_command) =
            (format!("{unfinished}{line}\n"), unfinished.is_empty() && line.trim_start().starts_with('.'));
        let (statements, rest) = if is_command { (vec![line.trim()], "") } else { split_statements(&script) };
        shell.is_interrupted.store(false, Relaxed);
        for entry in statements {
            editor.add_history_entry(if is_command { entry.to_owned() } else { format!("{entry};") })?;
            let _ = editor.append_history(&history);
            let result = match entry.trim_end_matches(';').split_whitespace().collect::<Vec<_>>()[..] {
                [".quit" | ".exit"] => return Ok(ExitCode::SUCCESS),
                [command, ref arguments @ ..] if is_command => shell.command(command, arguments),
                _ => shell.statement(entry),
            };
            if shell.is_interrupted.load(Relaxed) && result.is_err() {
                note("\ncancelled");
                break;
            }
            result.unwrap_or_else(|error| note(format_args!("error: {error:#}")));
        }
        unfinished = rest.to_owned();
    }
}

impl Shell<'_> {
    fn statement(&self, sql: &str) -> Result<()> {
        let (id, began) = (request_id(), Instant::now());
        let watch = || _ = self.is_interrupted.load(Relaxed).then(|| self.client.cancel(&id));
        let answer = while_watching(INTERRUPT_CHECK, watch, || {
            query::ask(self.client, &self.args, sql, Some(id.clone()))
        })?;
        // A write has been committed, whatever was pressed.
        self.is_interrupted.fetch_and(answer.columns().is_some(), Relaxed);
        self.args.printing.print_to(Interruptible(&self.is_interrupted), answer)?;
        self.is_timing.then(|| note(format_args!("time: {:.1} ms", began.elapsed().as_secs_f64() * 1000.0)));
        Ok(())
    }

    fn command(&mut self, command: &str, arguments: &[&str]) -> Result<()> {
        let out = &mut io::stdout();
        match (command, arguments) {
            (".tables", []) => {
                let schema = self.client.schema()?;
                let tables = schema
                    .tables
                    .iter()
                    .map(|table| format!("{} (on {})", table.name, counted(table.owners, "owner")));
                let views = schema.views.iter().map(|view| format!("{} (a view)", view.name));
                tables.chain(views).try_for_each(|line| writeln!(out, "{}", printable(&line)))?;
            }
            (".schema", _) => schema::describe(
                out,
                &schema::fetch(
                    self.client,
                    Some(arguments.join(" ").as_str()).filter(|name| !name.is_empty()),
                )?,
            )?,
            (".mode", [mode]) => {
                self.args.printing.format = RowFormat::from_str(mode, true)
                    .map_err(|_| anyhow!("the modes are table, csv, json and jsonl"))?;
            }
            (".timer", [state @ ("on" | "off")]) => self.is_timing = *state == "on",
            (".help", _) => COMMANDS.iter().try_for_each(|(name, help)| writeln!(out, "{name:8} {help}"))?,
            _ => match COMMANDS.iter().find(|(name, _)| *name == command) {
                Some((name, help)) => bail!("use it like this: {name} {help}"),
                None => bail!("there is no command {command}; .help lists them"),
            },
        }
        Ok(())
    }
}

impl Write for Interruptible<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.load(Relaxed) { Err(io::Error::other("cancelled")) } else { io::stdout().write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}
