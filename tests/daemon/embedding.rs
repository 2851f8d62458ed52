//! Peers inside this process.

use std::net::TcpStream;
use std::path::Path;

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};
use trawl::api::{FailureDetail, QueryRequest, Status};
use trawl::{Folder, HostOptions, Peer, ServeOptions, Value};

use crate::harness::{eventually, stderr};

/// Its rows spill, and so does its sort.
const LARGE: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000)
                     SELECT i, zeroblob(8000) FROM n ORDER BY -i";

fn runtimes() -> [Runtime; 2] {
    [Builder::new_current_thread().enable_all(), Builder::new_multi_thread().worker_threads(3).enable_all()]
        .map(|builder| builder.build().unwrap())
}

fn options() -> ServeOptions {
    let any_port = || Some("127.0.0.1:0".to_owned());
    ServeOptions { listen: any_port(), http: any_port(), pg: any_port(), ..ServeOptions::default() }
}

async fn start(folder: &Path, options: ServeOptions) -> Result<Peer> {
    Peer::start(&Folder::new(folder), &options, &HostOptions::default()).await
}

fn sql(text: &str) -> QueryRequest {
    QueryRequest { sql: text.to_owned(), timeout_ms: Some(60_000), ..QueryRequest::default() }
}

async fn rows(peer: &Peer, text: &str) -> Result<Vec<Vec<Value>>> {
    let (mut answer, mut rows) = (peer.query(sql(text)).await?, Vec::new());
    assert!(answer.summary().completeness.as_ref().is_none_or(|it| it.status == Status::Complete));
    while let Some(row) = answer.next_row().await? {
        rows.push(row);
    }
    Ok(rows)
}

fn is_unlocked(folder: &Path) -> bool {
    std::fs::File::open(folder.join("lock")).unwrap().try_lock().is_ok()
}

/// What this process has open below `folder`.
fn open_files(folder: &Path) -> Vec<String> {
    let links = std::fs::read_dir("/proc/self/fd").unwrap().flat_map(|entry| entry?.path().read_link());
    links.filter_map(|link| Some(link.strip_prefix(folder).ok()?.to_str()?.to_owned())).collect()
}

#[test]
fn two_peers_share_a_runtime_of_either_kind_and_leave_nothing_on_it() -> Result<()> {
    for runtime in runtimes() {
        let root = tempfile::tempdir()?;
        let (north, south) = (root.path().join("north"), root.path().join("south"));
        runtime.block_on(async {
            let first = start(&north, options()).await?;
            let second =
                start(&south, ServeOptions { join: Some(first.invite().await?), ..options() }).await?;
            for peer in [&first, &second] {
                rows(peer, "CREATE TABLE t(a, b)").await?;
                rows(peer, "INSERT INTO t VALUES (21, zeroblob(500000))").await?;
            }
            assert_eq!(rows(&first, "SELECT sum(a) FROM t").await?, [[Value::Integer(42)]]);
            assert_eq!(rows(&second, "SELECT b FROM t").await?.len(), 2);
            let failure = rows(&first, "SELECT c FROM t").await.unwrap_err().downcast::<FailureDetail>()?;
            assert_eq!((failure.code.as_str(), failure.position), ("sql", Some(8)));
            let refusal = start(&north, options()).await.err().unwrap();
            assert!(refusal.to_string().contains("already running"), "{refusal}");

            let mut unread = first.query(sql(LARGE)).await?;
            assert!(open_files(&north).iter().any(|file| file.starts_with("tmp/")));
            second.stop().await?;
            first.stop().await?;
            while let Ok(row) = unread.next_row().await {
                assert!(row.is_some(), "an answer that was cut short ended like a whole one");
            }
            assert!(is_unlocked(&north) && is_unlocked(&south));
            assert!(
                open_files(&north).iter().all(|file| file.starts_with("data.db")),
                "{:?}",
                open_files(&north)
            );

            let again = start(&north, options()).await?;
            assert_eq!(
                again.query(sql("SELECT a FROM t")).await?.summary().completeness.as_ref().unwrap().owners,
                2
            );
            again.stop().await
        })?;
        eventually("no task is left", || runtime.metrics().num_alive_tasks() == 0);
    }
    Ok(())
}

#[test]
fn dropping_the_handle_or_the_runtime_frees_the_folder_and_its_connections() -> Result<()> {
    for drops_runtime in [false, true] {
        let (folder, [_, runtime]) = (tempfile::tempdir()?, runtimes());
        let path = folder.path().to_owned();
        let peer = runtime.block_on(runtime.spawn(async move {
            let peer = start(&path, options()).await?;
            rows(&peer, "SELECT 1").await.map(|_| peer)
        }))??;
        let endpoint: serde_json::Value =
            serde_json::from_slice(&std::fs::read(folder.path().join("endpoint.json"))?)?;
        let connect = |port: &str| TcpStream::connect(endpoint[port].as_str().unwrap());
        let clients = [connect("http")?, connect("pg")?];
        if drops_runtime {
            drop(runtime);
        } else {
            drop(peer);
            eventually("no task is left", || runtime.metrics().num_alive_tasks() == 0);
        }
        eventually("the lock is free", || is_unlocked(folder.path()));
        assert!(!folder.path().join("endpoint.json").exists());
        assert!(clients.iter().all(|client| !matches!(client.peek(&mut [0]), Ok(1..))));
    }
    Ok(())
}

#[tokio::test]
async fn each_peer_has_a_reserve_of_its_own() -> Result<()> {
    let (root, mut host) = (tempfile::tempdir()?, HostOptions::default());
    host.disk_reserve = Some(0);
    let roomy = Peer::start(&Folder::new(root.path().join("roomy")), &options(), &host).await?;
    host.disk_reserve = Some(u64::MAX);
    let full = Peer::start(&Folder::new(root.path().join("full")), &options(), &host).await?;
    assert!(rows(&full, LARGE).await.unwrap_err().to_string().contains("no room"));
    assert_eq!(rows(&roomy, LARGE).await?.len(), 4000);
    full.stop().await?;
    roomy.stop().await
}

#[tokio::test]
async fn the_host_keeps_its_locks_and_its_settings() -> Result<()> {
    let mut other = crate::harness::Peer::new("other", "");
    let (folder, path, own) = (other.file("embedded"), other.file("own.db"), other.database());
    own.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t(a); BEGIN IMMEDIATE")?;
    let sharing = ServeOptions { database: Some(path), share: vec!["t".to_owned()], ..options() };
    for _ in 0..2 {
        let peer = start(&folder, sharing.clone()).await?;
        assert_eq!(rows(&peer, "SELECT count(*) FROM t").await?, [[Value::Integer(0)]]);
        peer.stop().await?;
    }
    // Only another process can tell whether the lock is still held.
    other.first_start(&["--share", "t"]);
    other.await_ready();
    let write = other.run(&["query", "--timeout", "1s", "INSERT INTO t VALUES (1)"]);
    assert!(!write.status.success() && stderr(&write).contains("locked"), "{}", stderr(&write));

    assert_eq!(own.query_row("PRAGMA hard_heap_limit", [], |row| row.get(0)), Ok(0));
    assert!(!own.prepare("PRAGMA temp_store_directory")?.exists([])?);
    assert_eq!(tempfile::env::temp_dir(), std::env::temp_dir());
    Ok(())
}
