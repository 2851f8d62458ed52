use tempfile::TempDir;

use super::*;

fn wal_file() -> (TempDir, Arc<OwnerFile>) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("own.db");
    Connection::open(&path).unwrap().execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t(a)").unwrap();
    (folder, OwnerFile::new(&path).unwrap())
}

fn open(file: &Arc<OwnerFile>) -> Result<Handle, Error> {
    let handle = file.begin_use(true)?;
    handle.connect(OpenFlags::SQLITE_OPEN_READ_ONLY).map(|_| handle)
}

fn commit_and_close(file: &OwnerFile) {
    Connection::open(&file.path).unwrap().execute_batch("INSERT INTO t VALUES (1)").unwrap();
}

fn has_log(file: &OwnerFile) -> bool {
    LogPaths::of(&file.path).unwrap().log.exists()
}

fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let patience = Deadline::new(Duration::from_secs(60));
    while !is_so() {
        assert!(!patience.remaining().is_zero(), "never: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn once_the_program_has_left_commits_in_the_log_each_use_closes_the_file() {
    let (_folder, file) = wal_file();
    let handle = open(&file).unwrap();
    commit_and_close(&file);
    assert!(has_log(&file));
    drop(handle);
    assert!(!has_log(&file));
    drop(open(&file).unwrap());
    assert!(!has_log(&file));
}

#[test]
fn a_write_is_in_the_file_itself_when_it_returns() {
    let (_folder, file) = wal_file();
    let handle = file.begin_use(true).unwrap();
    let connection = handle.connect(OpenFlags::SQLITE_OPEN_READ_WRITE).unwrap();
    connection.execute_batch("INSERT INTO t VALUES (1)").unwrap();
    drop((connection, handle));
    assert!(!has_log(&file) && !lock(&file.state).closes_after_use());
}

#[test]
fn uses_that_always_overlap_let_the_session_end() {
    let (_folder, file) = wal_file();
    let mut held = open(&file).ok();
    let first = Arc::downgrade(&held.as_ref().unwrap().session);
    eventually("the session ended", || {
        held = open(&file).ok();
        first.strong_count() == 0
    });
}

#[test]
fn an_earlier_read_runs_to_its_end_and_a_later_one_then_gives_way() {
    let (_folder, file) = wal_file();
    let read = || {
        let (handle, deadline) = (open(&file).unwrap(), Deadline::new(Duration::MAX));
        let interrupt = Connection::open_in_memory().unwrap().get_interrupt_handle();
        handle.begin_read(Arc::new(interrupt), deadline.clone()).unwrap();
        (handle, move || deadline.remaining().is_zero())
    };
    let (earlier, is_earlier_stopped) = read();
    commit_and_close(&file);
    eventually("the session was over", || lock(&file.state).ending.is_some());
    let (later, is_later_stopped) = read();
    assert!(!is_earlier_stopped() && !is_later_stopped());
    drop(earlier);
    eventually("the later read was stopped", is_later_stopped);
    drop(later);
    eventually("the log was folded in", || !has_log(&file));
}
