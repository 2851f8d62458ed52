//! The certificate of the ports for clients: the operator's files, or one that the peer makes.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::Folder;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tls {
    /// The names are besides this machine's.
    Own {
        names: Vec<String>,
    },
    Files {
        certificate: PathBuf,
        key: PathBuf,
    },
}

pub(crate) struct Certificate {
    config: ServerConfig,
    leaf: CertificateDer<'static>,
    pub(crate) is_own: bool,
}

impl Tls {
    /// Makes the peer's own if there is none, or if that lacks one of the operator's names.
    pub(crate) fn open(&self, folder: &Folder) -> Result<Certificate> {
        let names = match self {
            Self::Files { certificate, key } => return Certificate::read(certificate, key),
            Self::Own { names } => names,
        };
        let (path, key) = folder.own_certificate();
        let read = || {
            let certificate =
                Certificate::read(&path, &key).context("delete tls.crt to have a new one made")?;
            Ok(Certificate { is_own: true, ..certificate })
        };
        if path.exists() {
            let known: Result<Certificate> = read();
            if known.as_ref().map_or(true, |known| names.iter().all(|name| known.covers(name))) {
                return known;
            }
            warn!("making a certificate with the new names; give clients {} again", path.display());
        }
        make(folder, names).with_context(|| format!("cannot make {}", path.display()))?;
        read()
    }
}

impl Certificate {
    pub(crate) fn read(certificate: &Path, key: &Path) -> Result<Self> {
        let chain = read_certificates(certificate)?;
        let leaf = chain[0].clone();
        let text = std::fs::read(key).with_context(|| format!("cannot read {}", key.display()))?;
        // The parser's own message may quote the key.
        let secret = PrivateKeyDer::from_pem_slice(&text)
            .map_err(|_| anyhow!("{} has no private key in PEM, without a passphrase", key.display()))?;
        let config =
            ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(chain, secret)
                .with_context(|| {
                    format!(
                        "{} must be the key of the first certificate in {}",
                        key.display(),
                        certificate.display()
                    )
                })?;
        Ok(Self { config, leaf, is_own: false })
    }

    /// `protocol` is as ALPN names it.
    pub(crate) fn acceptor(&self, protocol: &str) -> tokio_rustls::TlsAcceptor {
        let mut config = self.config.clone();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config).into()
    }

    /// Without those that have signed it.
    pub(crate) fn to_pem(&self) -> String {
        let lines: String = self.leaf.chunks(48).map(|line| STANDARD.encode(line) + "\n").collect();
        format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
    }

    fn covers(&self, name: &str) -> bool {
        let (parsed, name) = (ParsedCertificate::try_from(&self.leaf), ServerName::try_from(name));
        parsed.ok().zip(name.ok()).is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
    }
}

/// There is at least one.
pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let all = CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!all.is_empty(), "{} has no certificates in PEM", path.display());
    Ok(all)
}

/// It does not expire, since clients trust this very certificate and nothing would renew their copies.
fn make(folder: &Folder, names: &[String]) -> Result<()> {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let addresses = if_addrs::get_if_addrs().unwrap_or_default().into_iter().map(|own| own.ip().to_string());
    let usual = ["localhost", "127.0.0.1", "::1", &host].map(str::to_owned).into_iter().chain(addresses);
    let mut names: Vec<String> = usual.chain(names.iter().cloned()).collect();
    names.retain(|name| ServerName::try_from(name.as_str()).is_ok());
    names.sort();
    names.dedup();
    let (mut params, key) = (CertificateParams::new(names)?, KeyPair::generate()?);
    // Clients find a certificate by its subject, and may trust those of several peers.
    let subject = format!("trawl {:.16}", blake3::hash(key.public_key_raw()).to_hex().as_str());
    params.distinguished_name.push(DnType::CommonName, subject);
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let (certificate, (path, key_path)) = (params.self_signed(&key)?, folder.own_certificate());
    // A crash in between leaves no certificate, rather than one with the wrong key.
    let _ = std::fs::remove_file(&path);
    for (path, text) in [(key_path, key.serialize_pem()), (path, certificate.pem())] {
        let mut file = tempfile::NamedTempFile::new_in(folder.scratch())?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
    }
    Ok(())
}
