//! TLS to the one certificate that the peer has published. ureq by itself can only trust authorities.

use std::io::{Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::config::Config;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, TcpConnector, Transport,
    TransportAdapter,
};
use ureq::{Agent, Error};

use crate::util::Trust;

#[derive(Debug)]
struct Pinned(Arc<ClientConfig>);

struct Encrypted {
    buffers: LazyBuffers,
    stream: StreamOwned<ClientConnection, TransportAdapter>,
}

pub(super) fn agent(config: Config, pem: &str) -> Result<Agent> {
    let certificate = CertificateDer::from_pem_slice(pem.as_bytes())
        .context("cannot read the certificate in endpoint.json")?;
    let pinned = Pinned(Arc::new(Trust::Exactly(certificate).into_config()?));
    Ok(Agent::with_parts(config, ().chain(TcpConnector::default()).chain(pinned), DefaultResolver::default()))
}

impl<Plain: Transport> Connector<Plain> for Pinned {
    type Out = Encrypted;

    fn connect(&self, details: &ConnectionDetails, plain: Option<Plain>) -> Result<Option<Encrypted>, Error> {
        let (Some(plain), Some(address)) = (plain, details.addrs.first()) else { return Ok(None) };
        let mut connection = ClientConnection::new(Arc::clone(&self.0), ServerName::from(address.ip()))
            .map_err(std::io::Error::other)?;
        let mut socket = TransportAdapter::new(plain.boxed(), details.current_time.clone());
        socket.set_timeout(details.timeout);
        connection.complete_io(&mut socket)?;
        let buffers =
            LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Encrypted { buffers, stream: StreamOwned::new(connection, socket) }))
    }
}

impl Transport for Encrypted {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.stream.sock.set_timeout(timeout);
        self.stream.write_all(&self.buffers.output()[..amount])?;
        Ok(self.stream.flush()?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.stream.sock.set_timeout(timeout);
        let amount = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(amount);
        Ok(amount > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl std::fmt::Debug for Encrypted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<TLS>")
    }
}
