//! Several owners' files in one process, and one SQLite database to compare them with.

use std::path::PathBuf;
use std::time::Duration;

use rusqlite::Connection;
use tempfile::TempDir;
use trawl_model::Value;
use trawl_sql::{
    Audience, Batch, Database, Deadline, Error, Options, Params, Permit, Query, Scan, Schema, Shares, Spool,
    Strategy,
};

pub(crate) type Table = Vec<Vec<Value>>;

pub(crate) struct Fleet {
    folder: TempDir,
    pub(crate) owners: Vec<Database>,
    pub(crate) schema: Schema,
    /// Owners that deny it are left out.
    pub(crate) audience: Audience,
}

pub(crate) fn deadline() -> Deadline {
    Deadline::new(Duration::from_secs(60))
}

impl Fleet {
    /// One owner for each script, named p0, p1..., sharing every table and view that is not called `private`.
    pub(crate) fn new(scripts: &[impl AsRef<str>]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut shapes = Vec::new();
        let mut owners = Vec::new();
        for (at, script) in scripts.iter().enumerate() {
            let path = folder.path().join(format!("p{at}.db"));
            let script = format!("PRAGMA synchronous = OFF; BEGIN; {}; COMMIT", script.as_ref());
            Connection::open(&path).unwrap().execute_batch(&script).unwrap();
            let owner = Database::open(&path, &format!("p{at}"), &[]).unwrap();
            let mut names = owner.table_names(&deadline()).unwrap();
            names.retain(|name| name != "private");
            let mut shares = Shares { tables: names[..].into(), ..Shares::default() };
            for name in &names {
                // Only a view or a virtual table can be unfit.
                let source = owner.source(name, &deadline());
                shares.set_computed(name, !matches!(source, Ok(Some((_, false)))));
            }
            owner.set_shares(shares);
            shapes.push((format!("p{at}"), owner.shared_tables(&deadline()).unwrap()));
            owners.push(owner);
        }
        let schema = Schema::new(shapes.iter().map(|(name, shared)| (name.as_str(), &shared.tables[..])));
        let warnings = shapes
            .iter()
            .flat_map(|(name, shared)| shared.warnings.iter().map(|w| (name.as_str(), w.clone())));
        let schema = schema.with_warnings(warnings);
        Self { folder, owners, schema, audience: Audience::Everyone }
    }

    pub(crate) fn path(&self, owner: usize) -> PathBuf {
        self.folder.path().join(format!("p{owner}.db"))
    }

    pub(crate) fn plan(&self, sql: &str) -> Result<Query, Error> {
        self.plan_with(sql, Strategy::ByCost)
    }

    pub(crate) fn plan_with(&self, sql: &str, strategy: Strategy) -> Result<Query, Error> {
        let options = Options { strategy, ..Options::default() };
        Query::prepare_with(sql, &Params::default(), &self.schema, &deadline(), options)
    }

    pub(crate) fn ask(&self, sql: &str) -> Result<Table, Error> {
        self.run(self.plan(sql)?, self.owners.len() / 2 + 1)
    }

    /// The first `combined` owners' results are merged on the way, one after another.
    pub(crate) fn run(&self, mut query: Query, combined: usize) -> Result<Table, Error> {
        self.run_again(&mut query, combined)
    }

    pub(crate) fn run_again(&self, query: &mut Query, combined: usize) -> Result<Table, Error> {
        let mut results = self.scan(query, combined)?;
        while query.plan().scan().is_some() && query.plan().needs_advancing(&[], true) {
            query.advance(results, &deadline())?;
            results = self.scan(query, combined)?;
        }
        Ok(read(&query.finish(results, &deadline())?))
    }

    /// What the owners give for the query's next scan.
    pub(crate) fn scan(&self, query: &Query, combined: usize) -> Result<Vec<Spool>, Error> {
        let Some(scan) = query.plan().scan() else { return Ok(Vec::new()) };
        let named = query.plan().stage().and_then(|stage| stage.owners.as_ref());
        let (mut results, mut merged) = (Vec::new(), Vec::<Batch>::new());
        for (at, owner) in self.owners.iter().enumerate() {
            let name = format!("p{at}");
            if !named.map_or_else(|| scan.concerns(&name, &self.schema), |named| named.contains(&name)) {
                continue;
            }
            let Some(permit) = owner.permit(scan, &self.audience) else { continue };
            let (spool, _) = owner.scan(scan, &permit, &deadline())?;
            if at < combined {
                merged.extend(spool.batches().map(Result::unwrap));
                merged = scan.combine(merged);
            } else {
                results.push(spool);
            }
        }
        results.push(Spool::of(&merged)?);
        Ok(results)
    }
}

/// For an owner without grants.
pub(crate) fn permit(owner: &Database, scan: &Scan) -> Permit {
    owner.permit(scan, &Audience::Everyone).unwrap()
}

pub(crate) fn scan_of(owner: &Database, scan: &Scan) -> Result<Spool, Error> {
    Ok(owner.scan(scan, &permit(owner, scan), &deadline())?.0)
}

/// For a query of one stage.
pub(crate) fn finish(query: &mut Query, result: Spool) -> Result<Table, Error> {
    let mut results = vec![result];
    if query.plan().needs_advancing(&[], true) {
        query.advance(std::mem::take(&mut results), &deadline())?;
    }
    Ok(read(&query.finish(results, &deadline())?))
}

pub(crate) fn read(spools: &[Spool]) -> Table {
    let batches: Vec<Batch> = spools.iter().flat_map(Spool::batches).map(Result::unwrap).collect();
    batches.iter().flat_map(|batch| batch.rows.iter()).map(|row| row.map(Value::from).collect()).collect()
}

/// The column names and rows that SQLite itself gives.
pub(crate) fn reference(connection: &Connection, sql: &str) -> rusqlite::Result<(Vec<String>, Table)> {
    use rusqlite::types::ValueRef::*;
    let mut statement = connection.prepare(sql)?;
    let names: Vec<String> = statement.column_names().map(str::to_owned).collect();
    let rows = statement.query_map([], |row| {
        let value = |at| match row.get_ref_unwrap(at) {
            Null => Value::Null,
            Integer(integer) => Value::Integer(integer),
            Real(real) => Value::Real(real),
            Text(text) => Value::Text(text.to_vec()),
            Blob(blob) => Value::Blob(blob.to_vec()),
        };
        Ok((0..names.len()).map(value).collect())
    })?;
    let rows = rows.collect::<Result<_, _>>()?;
    Ok((names, rows))
}

/// One line for each row, with types told apart.
pub(crate) fn lines(table: &Table) -> Vec<String> {
    let show = |value: &Value| match value {
        Value::Null => "NULL".to_owned(),
        Value::Integer(integer) => integer.to_string(),
        Value::Real(real) => format!("{:?}", real + 0.0),
        Value::Text(text) => format!("'{}'", String::from_utf8_lossy(text)),
        Value::Blob(blob) => format!("{blob:?}"),
    };
    table.iter().map(|row| row.iter().map(show).collect::<Vec<_>>().join(" ")).collect()
}
