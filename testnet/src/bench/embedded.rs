//! The sides that need no server: one SQLite file, and DuckDB's shell on a pipe.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, bail};
use rusqlite::Connection;
use rusqlite::types::{Value, ValueRef};

use super::cases::{Answer, Bound, Case, Field};
use super::{COLUMNS, INDEXES, Side, go_on};
use crate::launch::Testnet;

const END_MARK: &str = "-- end --";

pub(super) struct Sqlite(Connection);

pub(super) struct DuckDb {
    shell: Child,
    output: BufReader<ChildStdout>,
}

impl Sqlite {
    pub(super) fn load(testnet: &Testnet, folder: &Path, stop: &AtomicBool) -> Result<Self> {
        let file = Connection::open(folder.join("one.db"))?;
        file.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; CREATE TABLE orders({COLUMNS})"
        ))?;
        for member in testnet.members() {
            go_on(stop)?;
            file.execute("ATTACH ? AS peer", [member.database().to_string_lossy()])?;
            file.execute_batch("INSERT INTO main.orders SELECT * FROM peer.orders; DETACH peer")?;
        }
        file.execute_batch(INDEXES)?;
        Ok(Self(file))
    }
}

impl Side for Sqlite {
    fn can_run(&self, case: &Case) -> bool {
        !case.sql.contains("CUBE")
    }

    fn ask(&mut self, case: &Case, bounds: &[Bound]) -> Result<Answer> {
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
        let mut command = Command::new(program);
        command.args(["-batch", "-bail", "-list", "-noheader"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut shell = command.spawn().with_context(|| {
            format!("cannot start {}; pass --duckdb, or leave it out of --sides", program.display())
        })?;
        let mut duck =
            Self { output: BufReader::new(shell.stdout.take().context("DuckDB has no output")?), shell };
        let files = folder.join("*.csv").to_string_lossy().replace('\'', "''");
        duck.run(&format!(".nullvalue ''\nCREATE TABLE orders({COLUMNS}); COPY orders FROM '{files}' (HEADER false); {INDEXES}"))?;
        Ok(duck)
    }

    fn run(&mut self, sql: &str) -> Result<Answer> {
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
    fn ask(&mut self, case: &Case, bounds: &[Bound]) -> Result<Answer> {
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
