//! The peer as the package runs it: the unit, its sandbox, and the maintainer scripts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Peer, marked_network, skip, stderr, stdout};

const UNIT: &str = include_str!("../../packaging/trawl.service");

fn unit_setting(key: &str) -> &'static str {
    UNIT.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap()
}

/// Starts the peer with the unit's environment, waits for it to fail, and says whether systemd would try again.
#[track_caller]
fn would_restart(peer: &mut Peer, flags: &[&str], cause: &str) -> bool {
    peer.variables = vec![unit_setting("Environment").split_once('=').unwrap()];
    peer.start(flags);
    let (status, log) = peer.await_exit();
    assert!(status != Some(0) && log.contains(cause), "{status:?}: {log}");
    !unit_setting("RestartPreventExitStatus").split(' ').any(|prevented| prevented.parse().ok() == status)
}

/// A shell that has mounts of its own. `None` without the right to make one.
fn shell_with_private_mounts(script: &str) -> Option<Command> {
    let allowed = Command::new("unshare").args(["--mount", "true"]).output().ok()?.status.success();
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "sh", "-ec", script]);
    allowed.then_some(shell)
}

#[test]
fn the_unit_restarts_a_peer_only_if_that_can_help() {
    let mut peers = marked_network(3);
    let ticket = peers[0].ticket();
    peers[1].kill();
    let mut clone = Peer::new("clone", "");
    stdout(&Command::new("cp").arg("-r").args([peers[1].dir(), clone.dir()]).output().unwrap());
    peers[1].restart();
    assert!(!would_restart(&mut clone, &[], "this identity is already running"));

    peers[2].kill();
    stdout(&peers[0].run(&["forget", "p2"]));
    assert!(!would_restart(&mut peers[2], &[], "refused for good"));

    let fresh = || Peer::new("fresh", "");
    assert!(!would_restart(&mut fresh(), &["--join", &ticket, "--name=p0"], "already named p0"));
    assert!(!would_restart(&mut fresh(), &["--join", &ticket, "--overlay=can"], "runs on baton"));
    assert!(!would_restart(&mut fresh(), &["--join", &ticket[..60]], "ticket is damaged"));
    assert!(!would_restart(&mut fresh(), &["--advertise=north"], "takes HOST:PORT"));
    assert!(!would_restart(&mut fresh(), &["--replicas=0"], "--replicas"));
    let config = clone.file("wrong.toml");
    fs::write(&config, "lisen = 1").unwrap();
    assert!(!would_restart(&mut fresh(), &["--config", config.to_str().unwrap()], "unknown field"));

    let taken = peers[0].endpoint()["http"].take();
    assert!(would_restart(&mut fresh(), &["--http", taken.as_str().unwrap()], "already in use"));
    let unmounted = clone.file("absent.db");
    assert!(would_restart(
        &mut fresh(),
        &["--db", unmounted.to_str().unwrap(), "--share=t"],
        "does not exist"
    ));
}

#[test]
fn systemd_hears_of_a_peer_once_queries_include_it() {
    assert_eq!(unit_setting("Type"), "notify");
    let founder = marked_network(1).remove(0);
    let mut peer = Peer::new("late", "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (2)");
    let manager = UnixDatagram::bind(peer.file("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let hear = || {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    peer.variables = vec![("NOTIFY_SOCKET", peer.file("notify").display().to_string().leak())];
    peer.first_start(&["--share", "t", "--join", &founder.ticket()]);
    assert_eq!(hear(), "READY=1\n");
    assert_eq!(
        [&peer, &founder].map(|coordinator| coordinator.rows("SELECT sum(a) FROM t")),
        [json!([[3]]), json!([[3]])]
    );
    peer.signal(Signal::TERM);
    assert_eq!(hear(), "STOPPING=1\n");
}

#[test]
fn a_database_that_protect_home_hides_is_explained() {
    // The binary is opened first, since it may itself be under /home.
    let script = r#"exec 3<"$0"; mount -t tmpfs -o ro tmpfs /home; exec /proc/self/fd/3 serve --dir "$@""#;
    for share in [&["--share=t"][..], &[]] {
        let Some(mut shell) = shell_with_private_mounts(script) else {
            return skip("ProtectHome", "a mount namespace needs root");
        };
        let peer = Peer::new("p0", "");
        shell.arg(env!("CARGO_BIN_EXE_trawl")).arg(peer.dir()).arg("--db=/home/ann/shop/shop.db").args(share);
        let refusal = stderr(&shell.output().unwrap());
        assert!(
            refusal.contains("ProtectHome setting hides /home")
                && refusal.contains("ProtectHome=tmpfs and BindPaths=\"/home/ann/shop\""),
            "{refusal}"
        );
    }
}

#[test]
fn maintainer_scripts_leave_starting_and_stopping_to_debians_helpers() {
    let mocks = tempfile::tempdir().unwrap();
    for name in ["adduser", "install", "chgrp", "systemctl", "deb-systemd-helper", "deb-systemd-invoke"] {
        let mock = mocks.path().join(name);
        fs::write(&mock, format!("#!/bin/sh\necho {name} \"$@\" >&3\n")).unwrap();
        fs::set_permissions(mock, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let (record, reload) =
        ("deb-systemd-helper update-state trawl.service", "systemctl --system daemon-reload");
    let cases: [(&str, &[&str]); 6] = [
        ("postinst configure", &[record, reload]),
        ("postinst configure 0.1.0", &[record, reload, "deb-systemd-invoke try-restart trawl.service"]),
        ("prerm upgrade 0.2.0", &[]),
        ("prerm remove", &["deb-systemd-invoke stop trawl.service"]),
        ("postrm remove", &[reload]),
        ("postrm purge", &["deb-systemd-helper purge trawl.service"]),
    ];
    for (call, wanted) in cases {
        let script = format!(
            r#"mount -t tmpfs tmpfs /run; mkdir -p /run/systemd/system; PATH="$0" /bin/sh {call} 3>&1"#
        );
        let Some(mut shell) = shell_with_private_mounts(&script) else {
            return skip("the maintainer scripts", "a mount namespace needs root");
        };
        shell.arg(mocks.path()).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging"));
        let calls = stdout(&shell.output().unwrap());
        assert_eq!(
            calls
                .lines()
                .filter(|line| line.contains("system") && !line.starts_with("adduser"))
                .collect::<Vec<_>>(),
            wanted,
            "{call}"
        );
    }
}
