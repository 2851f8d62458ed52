//! The sides that need no server: one SQLite file, and DuckDB's shell on a pipe.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, bail};
use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::cases::{Answer, Bound, Case, Field};
use super::{COLUMNS, INDEXES, Side, go_on, quoted_path};
use crate::launch::{Member, Testnet};

const END_MARK: &str = "-- end --";

pub(super) struct Sqlite(Connection);

pub(super) struct DuckDb {
    shell: Child,
    output: BufReader<ChildStdout>,
}

impl Sqlite {
    /// With all the peers' orders.
    pub(super) fn load(testnet: &Testnet, folder: &Path, stop: &AtomicBool) -> Result<Self> {
        let sqlite = Self::create(folder)?;
        sqlite.execute(&format!("CREATE TABLE orders({COLUMNS})"))?;
        sqlite.copy("orders", testnet.members(), stop)?;
        sqlite.execute(INDEXES).map(|()| sqlite)
    }

    pub(super) fn create(folder: &Path) -> Result<Self> {
        let sqlite = Self(Connection::open(folder.join("one.db"))?);
        sqlite.execute("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF").map(|()| sqlite)
    }

    pub(super) fn execute(&self, sql: &str) -> Result<()> {
        Ok(self.0.execute_batch(sql)?)
    }

    pub(super) fn copy<'a>(
        &self,
        table: &str,
        owners: impl IntoIterator<Item = &'a Member>,
        stop: &AtomicBool,
    ) -> Result<()> {
        owners.into_iter().try_for_each(|owner| {
            go_on(stop)?;
            self.0.execute("ATTACH ? AS peer", [owner.database().to_string_lossy()])?;
            self.execute(&format!("INSERT INTO main.{table} SELECT * FROM peer.{table}; DETACH peer"))
        })
    }
}

impl Side for Sqlite {
    fn can_run(&self, case: &Case<'_>) -> bool {
        !case.sql.contains("CUBE")
    }

    fn ask(&mut self, case: &Case<'_>, bounds: &[Bound]) -> Result<Answer> {
        let values = bounds.iter().map(|bound| match *bound {
            Bound::Integer(integer) => Value::Integer(integer),
            Bound::Real(real) => Value::Real(real),
        });
        let mut statement = self.0.prepare_cached(case.sql)?;
        let rows = statement.query_map(rusqlite::params_from_iter(values), |row| {
            let field = |value| match value {
                ValueRef::Integer(integer) => Field::Number(integer as f64),
                ValueRef::Real(real) => Field::Number(real),
                other => Field::parse(other.as_str().unwrap_or("")),
            };
            Ok((0..).map_while(|at| row.get_ref(at).ok()).map(field).collect())
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}

impl DuckDb {
    /// Loads the CSV files in `folder` into memory.
    pub(super) fn load(program: &Path, folder: &Path) -> Result<Self> {
        let (mut duck, files) = (Self::start(program)?, quoted_path(&folder.join("*.csv")));
        duck.run(&format!(
            "CREATE TABLE orders({COLUMNS}); COPY orders FROM {files} (HEADER false); {INDEXES}"
        ))?;
        Ok(duck)
    }

    pub(super) fn start(program: &Path) -> Result<Self> {
        let mut command = Command::new(program);
        command
            .args(["-batch", "-bail", "-list", "-noheader", "-nullvalue", ""])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut shell = command.spawn().with_context(|| {
            format!("cannot start {}; pass --duckdb, or leave it out of --sides", program.display())
        })?;
        Ok(Self { output: BufReader::new(shell.stdout.take().context("DuckDB has no output")?), shell })
    }

    pub(super) fn run(&mut self, sql: &str) -> Result<Answer> {
        self.shell
            .stdin
            .as_mut()
            .context("DuckDB has no input")?
            .write_all(format!("{sql};\n.print {END_MARK}\n").as_bytes())?;
        let mut answer = Vec::new();
        for line in (&mut self.output).lines() {
            match line? {
                line if line == END_MARK => return Ok(answer),
                line => answer.push(line.split('|').map(Field::parse).collect()),
            }
        }
        bail!("DuckDB has stopped")
    }
}

impl Side for DuckDb {
    fn ask(&mut self, case: &Case<'_>, bounds: &[Bound]) -> Result<Answer> {
        let sql =
            bounds.iter().zip(1..).fold(case.sql.to_owned(), |sql, (bound, number): (_, u8)| match bound {
                Bound::Integer(integer) => sql.replace(&format!("${number}"), &integer.to_string()),
                Bound::Real(real) => sql.replace(&format!("${number}"), &format!("{real:e}")),
            });
        self.run(&sql)
    }
}

impl Drop for DuckDb {
    fn drop(&mut self) {
        let _ = self.shell.kill().and_then(|()| self.shell.wait());
    }
}
