//! Which server a TLS client accepts.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// In every case the server must prove that it has its certificate's key.
#[derive(Debug)]
pub(crate) enum Trust {
    Anyone,
    /// Whatever its names and dates.
    Exactly(CertificateDer<'static>),
    /// One that these have signed, or that is among them.
    Roots {
        roots: Vec<CertificateDer<'static>>,
        checks_name: bool,
    },
}

#[derive(Debug)]
struct Verifier(Trust, WebPkiSupportedAlgorithms);

impl Trust {
    /// The provider is named, since a program that embeds the peer owns the process's default.
    pub(crate) fn into_config(self) -> Result<ClientConfig, Error> {
        let provider = aws_lc_rs::default_provider();
        let verifier = Arc::new(Verifier(self, provider.signature_verification_algorithms));
        let builder =
            ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions()?;
        Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        offered: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match &self.0 {
            Trust::Anyone => {}
            Trust::Exactly(known) if known == offered => {}
            Trust::Exactly(_) => return Err(CertificateError::UnknownIssuer.into()),
            Trust::Roots { roots, checks_name } => {
                let (parsed, mut store) = (ParsedCertificate::try_from(offered)?, RootCertStore::empty());
                store.add_parsable_certificates(roots.iter().cloned());
                match verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &store,
                    intermediates,
                    now,
                    self.1.all,
                ) {
                    // `openssl req -x509` marks a server's certificate as an authority's, which webpki refuses
                    // once it has checked the dates.
                    Err(Error::InvalidCertificate(CertificateError::Other(_))) if roots.contains(offered) => {
                    }
                    verified => verified?,
                }
                if *checks_name {
                    verify_server_name(&parsed, name)?;
                }
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.1)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.1)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

    use super::*;

    #[test]
    fn a_root_that_serves_itself_still_needs_its_name_and_its_dates() {
        let accepts = |name: &'static str, last_year| {
            let mut params = CertificateParams::new(["db".to_owned()]).unwrap();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.not_after = date_time_ymd(last_year, 1, 1);
            let own = params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().clone();
            let trust = Trust::Roots { roots: vec![own.clone()], checks_name: true };
            let verifier = Verifier(trust, aws_lc_rs::default_provider().signature_verification_algorithms);
            verifier.verify_server_cert(&own, &[], &name.try_into().unwrap(), &[], UnixTime::now()).is_ok()
        };
        assert_eq!([accepts("db", 4000), accepts("other", 4000), accepts("db", 2000)], [true, false, false]);
    }
}
