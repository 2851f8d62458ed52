//! Connecting to PostgreSQL, with libpq's `sslmode` and `sslrootcert`. tokio-postgres knows no mode that verifies.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::pki_types::CertificateDer;
use tokio::task::AbortHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::disk::read_certificates;
use crate::util::{Trust, on_file_thread, spawn};

/// A server that has vanished is noticed after this long.
const SILENCE: Duration = Duration::from_secs(60);

/// The handle is that of the connection's task.
pub(super) async fn connect(url: &str) -> Result<(Client, AbortHandle)> {
    let url = url.to_owned();
    let (mut config, trust) = on_file_thread(move || configure(&url)).await??;
    config.application_name("trawl").keepalives_idle(SILENCE).tcp_user_timeout(SILENCE);
    let mut tls = trust.into_config()?;
    tls.alpn_protocols = vec![b"postgresql".to_vec()];
    let tls = MakeRustlsConnect::new(tls);
    let connected = match config.connect(tls.clone()).await {
        // The handshake may have failed, or the server's rules admit this client only without TLS.
        Err(error)
            if config.get_ssl_mode() == SslMode::Prefer
                && error.code().is_none_or(|code| *code == SqlState::INVALID_AUTHORIZATION_SPECIFICATION) =>
        {
            config.ssl_mode(SslMode::Disable).connect(tls).await.map_err(|_| error)
        }
        connected => connected,
    };
    let (client, connection) =
        connected.context("cannot connect to PostgreSQL; check that it runs, and the URL")?;
    Ok((client, spawn(connection).abort_handle()))
}

fn configure(url: &str) -> Result<(Config, Trust)> {
    let (url, mode, root_file) = take_tls_parameters(url);
    // The parser's own message may quote a part of the password.
    let mut config: Config = url
        .parse()
        .map_err(|_| anyhow!("--to takes a URL like postgresql://user:password@host:5432/database"))?;
    let (root_file, is_system) = (root_file.as_deref(), root_file.as_deref() == Some("system"));
    let mode = mode.as_deref().or(is_system.then_some("verify-full"));
    // Anyone can get a certificate from those authorities for some name.
    ensure!(!is_system || mode == Some("verify-full"), "sslrootcert=system needs sslmode=verify-full");
    let verified = |checks_name| roots(root_file).map(|roots| Trust::Roots { roots, checks_name });
    let (ssl_mode, trust) = match mode {
        None => (config.get_ssl_mode(), Trust::Anyone),
        Some("disable") => (SslMode::Disable, Trust::Anyone),
        Some("prefer") => (SslMode::Prefer, Trust::Anyone),
        Some("require") if root_file.is_none() => (SslMode::Require, Trust::Anyone),
        Some("require" | "verify-ca") => (SslMode::Require, verified(false)?),
        Some("verify-full") => (SslMode::Require, verified(true)?),
        Some(_) => bail!("sslmode is one of disable, prefer, require, verify-ca and verify-full"),
    };
    ensure!(
        root_file.is_none() || ssl_mode != SslMode::Prefer,
        "sslmode=prefer checks no certificate; with sslrootcert, give sslmode=verify-full or verify-ca"
    );
    config.ssl_mode(ssl_mode);
    Ok((config, trust))
}

fn roots(file: Option<&str>) -> Result<Vec<CertificateDer<'static>>> {
    let Some(file) = file else {
        let usual = std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
        let usual = usual.filter(|path| path.exists()).context(
            "verifying PostgreSQL's certificate needs sslrootcert=FILE, or sslrootcert=system for this machine's authorities",
        )?;
        return read_certificates(&usual);
    };
    if file == "system" {
        let found = rustls_native_certs::load_native_certs().certs;
        ensure!(
            !found.is_empty(),
            "this machine trusts no authority; install ca-certificates, or name a file"
        );
        return Ok(found);
    }
    ensure!(Path::new(file).is_absolute(), "the peer reads sslrootcert, so give its absolute path");
    read_certificates(Path::new(file))
}

/// The URL without `sslmode` and `sslrootcert`, and the values of those.
fn take_tls_parameters(url: &str) -> (String, Option<String>, Option<String>) {
    let is_url = url.starts_with("postgresql://") || url.starts_with("postgres://");
    // A password may have a question mark.
    let host = url.find('@').unwrap_or(0);
    let Some(at) = url[host..].find('?').filter(|_| is_url) else { return (url.to_owned(), None, None) };
    let (start, parameters) = url.split_at(host + at + 1);
    let mut parameters: Vec<&str> = parameters.split('&').collect();
    let mut take = |name: &str| {
        let last = parameters.extract_if(.., |pair| pair.starts_with(name)).last()?;
        let decoded: Vec<(String, String)> = serde_urlencoded::from_str(&last.replace('+', "%2B")).ok()?;
        decoded.into_iter().next().map(|(_, value)| value)
    };
    let (mode, root_file) = (take("sslmode="), take("sslrootcert="));
    (format!("{start}{}", parameters.join("&")), mode, root_file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_tls_parameters_are_taken_out() {
        let taken =
            take_tls_parameters("postgresql://u:a?sslmode=b@h/d?sslrootcert=/a+%20b&port=1&sslmode=require");
        let url = "postgresql://u:a?sslmode=b@h/d?port=1".to_owned();
        assert_eq!(taken, (url, Some("require".to_owned()), Some("/a+ b".to_owned())));
        assert_eq!(configure("host=h sslmode=require").unwrap().0.get_ssl_mode(), SslMode::Require);
    }

    #[test]
    fn what_would_only_seem_to_verify_is_refused() {
        for (parameters, complaint) in [
            ("sslrootcert=/root.crt", "checks no certificate"),
            ("sslmode=verify-ca&sslrootcert=system", "needs sslmode=verify-full"),
            ("sslmode=verify_full", "is one of"),
            ("sslmode=", "is one of"),
            ("sslmode=require&sslrootcert=root.crt", "absolute path"),
        ] {
            let error = configure(&format!("postgresql://h/d?{parameters}")).unwrap_err();
            assert!(error.to_string().contains(complaint), "{parameters}: {error}");
        }
    }
}
