//! TLS on the ports for clients, and on the export to PostgreSQL. psql and Python check it with OpenSSL.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::{Command, Output};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};
use serde_json::json;
use trawl_testnet::launch::{Namespace, Postgres};

use crate::harness::{Peer, eventually, marked_network, skip, stderr, stdout};

const TABLE: &str = "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (7)";

/// Writes `root.crt`, and `server.crt` and `server.key` for this name.
fn issue(folder: &Path, name: &str) {
    let (root_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let mut root = CertificateParams::default();
    root.distinguished_name.push(DnType::CommonName, "root");
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let root = root.self_signed(&root_key).unwrap();
    let server =
        CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &root, &root_key).unwrap();
    for (file, text) in
        [("root.crt", root.pem()), ("server.crt", server.pem()), ("server.key", key.serialize_pem())]
    {
        fs::write(folder.join(file), text).unwrap();
    }
}

fn psql(peer: &Peer, user: &str, password: &str, parameters: &str) -> Output {
    let address = peer.endpoint()["pg"].as_str().unwrap().to_owned();
    let url = format!("postgresql://{user}:{password}@{address}/any?{parameters}");
    Command::new("psql").args(["-XAtw", &url, "-c", "SELECT sum(a) FROM t"]).output().unwrap()
}

fn fetch(url: &str, root: &Path) -> Output {
    let script = "import ssl, sys, urllib.request as r; \
        tls = r.HTTPSHandler(context=ssl.create_default_context(cafile=sys.argv[2])); \
        print(r.build_opener(r.ProxyHandler({}), tls).open(sys.argv[1]).read().decode())";
    Command::new("python3").args(["-c", script, url]).arg(root).output().unwrap()
}

#[test]
fn a_peer_makes_a_certificate_that_both_ports_then_insist_on() {
    let mut peer = Peer::new("p", TABLE);
    peer.first_start(&["--share", "t", "--tls"]);
    peer.await_ready();
    let (root, token) = (peer.dir().join("tls.crt"), peer.add_user(&["ann"]));
    let verified = format!("sslmode=verify-full&sslrootcert={}&channel_binding=require", root.display());
    assert_eq!(stdout(&psql(&peer, "ann", &token, &verified)), "7\n");
    assert!(stderr(&psql(&peer, "ann", &token, "sslmode=disable")).contains("takes only TLS"));
    assert!(stdout(&fetch(&stdout(&peer.run(&["console", "--no-open"])), &root)).contains("<title>trawl"));
    let (status, refusal) = peer.post("/v1/query", None, r#"{"sql": "SELECT 1"}"#);
    assert!(status == 400 && refusal.to_string().contains("https://"), "{refusal}");
    assert_eq!(fs::metadata(peer.dir().join("tls.key")).unwrap().permissions().mode() & 0o77, 0);

    // More than one record's worth, each way.
    let csv = peer.file("more.csv");
    fs::write(&csv, format!("a\n{}", "1\n".repeat(50_000))).unwrap();
    stdout(&peer.run(&["import", "t", csv.to_str().unwrap()]));
    assert_eq!(peer.json(&["query", "SELECT a FROM t"])["rows"].as_array().unwrap().len(), 50_001);

    let mut certificate_after = |flags: &[&str]| {
        peer.kill();
        peer.start(flags);
        peer.await_ready();
        peer.json(&["status"]);
        peer.endpoint()["certificate"].clone()
    };
    let first = json!(fs::read_to_string(&root).unwrap());
    assert_eq!(certificate_after(&[]), first);
    let renamed = certificate_after(&["--tls-name", "shop.example"]);
    assert!(renamed != first && renamed == certificate_after(&["--tls", "--tls-name", "shop.example"]));
    assert!(certificate_after(&["--tls=false"]).is_null());
}

#[test]
fn the_command_line_trusts_just_the_given_certificate_whatever_its_name() {
    let mut peer = Peer::new("p", TABLE);
    fs::create_dir(peer.dir()).unwrap();
    issue(&peer.dir(), "shop.example");
    let path = |name: &str| peer.dir().join(name).display().to_string();
    let (root, server, key) = (path("root.crt"), path("server.crt"), path("server.key"));
    for (flags, complaint) in [
        (&["--tls-cert", &server][..], "go together"),
        (&["--tls-cert", &root, "--tls-key", &key], "must be the key"),
        (&["--tls-cert", &key, "--tls-key", &key], "no certificates"),
        (&["--tls-cert", &server, "--tls-key", &server], "no private key"),
        (&["--tls-cert", &server, "--tls-key", &key, "--tls=false"], "leave out"),
        (&["--tls-name", "a b"], "a host name"),
    ] {
        peer.first_start(flags);
        let (status, log) = peer.await_exit();
        assert!(status == Some(1) && log.contains(complaint), "{flags:?}: {log}");
    }
    fs::write(peer.dir().join("trawl.toml"), "tls_cert = 'server.crt'\ntls_key = 'server.key'").unwrap();
    peer.first_start(&["--share", "t"]);
    peer.await_ready();
    let token = peer.add_user(&["ann"]);
    assert_eq!(stdout(&psql(&peer, "ann", &token, &format!("sslmode=verify-ca&sslrootcert={root}"))), "7\n");

    let mut endpoint = peer.endpoint();
    endpoint["certificate"] = fs::read_to_string(root).unwrap().into();
    fs::write(peer.dir().join("endpoint.json"), endpoint.to_string()).unwrap();
    assert!(stderr(&peer.run(&["status"])).contains("invalid peer certificate"));
}

#[test]
fn a_port_beyond_loopback_warns_unless_it_has_tls() {
    let Ok(namespace) = Namespace::create() else {
        return skip("ports beyond loopback", "a network namespace needs root");
    };
    let mut peer = Peer::new("p", TABLE);
    peer.namespace = Some(namespace);
    for (flags, warns) in
        [(&["--pg=127.0.0.1:0"][..], false), (&["--pg=0.0.0.0:0"], true), (&["--tls"], false)]
    {
        peer.first_start(flags);
        peer.await_ready();
        let told = [peer.log(), peer.json(&["status"])["warnings"].to_string()];
        assert_eq!(told.map(|text| text.contains("--tls")), [warns; 2], "{flags:?}");
        peer.kill();
    }
}

#[test]
fn an_export_checks_postgresql_as_its_sslmode_says() {
    let (folder, stranger) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (peer, mut postgres) =
        (marked_network(1).remove(0), Postgres::start(None, folder.path(), "").unwrap());
    let mut names = (0..).map(|number| format!("v{number}"));
    let url = postgres.url();
    let mut export = |host: &str, parameters: &str| {
        let (name, url) = (names.next().unwrap(), format!("{}?{parameters}", url.replace("127.0.0.1", host)));
        stderr(&peer.run(&["view", "add", &name, "--mode", "central", "--to", &url, "SELECT * FROM t"]))
    };
    assert!(export("127.0.0.1", "sslmode=require").contains("does not support TLS"));

    let data = folder.path().join("postgres");
    issue(&data, "localhost");
    issue(stranger.path(), "localhost");
    let owner = data.metadata().unwrap().uid();
    chown(data.join("server.key"), Some(owner), None).unwrap();
    fs::set_permissions(data.join("server.key"), Permissions::from_mode(0o600)).unwrap();
    postgres.execute("ALTER SYSTEM SET ssl = on").unwrap();
    postgres.halt();
    postgres.resume().unwrap();

    let [root, other] = [&data, stranger.path()].map(|at| format!("sslrootcert={}/root.crt", at.display()));
    for (host, parameters, complaint) in [
        ("localhost", format!("sslmode=verify-full&{other}"), "invalid peer certificate"),
        ("localhost", format!("sslmode=require&{other}"), "invalid peer certificate"),
        ("localhost", "sslrootcert=system".to_owned(), "error: "),
        ("127.0.0.1", format!("sslmode=verify-full&{root}"), "not valid for name"),
    ] {
        let refusal = export(host, &parameters);
        assert!(refusal.contains(complaint), "{parameters}: {refusal}");
    }
    for (host, parameters) in [
        ("localhost", format!("sslmode=verify-full&{root}&channel_binding=require")),
        ("127.0.0.1", format!("sslmode=verify-ca&{root}")),
        ("127.0.0.1", "sslmode=require".to_owned()),
        ("127.0.0.1", String::new()),
        ("127.0.0.1", "sslmode=disable".to_owned()),
    ] {
        let notes = export(host, &parameters);
        assert!(!notes.contains("error"), "{parameters}: {notes}");
    }
    let encrypted = "SELECT ssl, count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
        WHERE application_name = 'trawl' GROUP BY 1 ORDER BY 1";
    eventually("four of five exports had TLS", || postgres.execute(encrypted).unwrap() == ["f|1", "t|4"]);
    eventually("the rows came", || postgres.execute("SELECT a FROM v5").unwrap() == ["1"]);
}
