//! Lets clients on this machine reach a port in a peer's namespace.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Namespace;

const MAX_CONNECTIONS: usize = 256;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Takes a free loopback port, and for as long as the process lives passes its connections to the same one in the namespace.
/// So the address that a peer reports holds on both sides.
pub(super) fn open_port(namespace: &Namespace) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    // A thread inherits the namespace of the one that starts it.
    namespace.run(|| thread::Builder::new().spawn(move || accept(&listener, address)))?;
    Ok(address)
}

fn accept(listener: &TcpListener, address: SocketAddr) {
    let open = Arc::new(());
    for client in listener.incoming() {
        match client {
            Ok(client) if Arc::strong_count(&open) <= MAX_CONNECTIONS => {
                let counted = Arc::clone(&open);
                let _ = thread::Builder::new().spawn(move || (splice(&client, address), counted));
            }
            Ok(_) => {}
            Err(_) => thread::sleep(PAUSE_AFTER_ERROR),
        }
    }
}

fn splice(client: &TcpStream, address: SocketAddr) -> io::Result<()> {
    let server = TcpStream::connect(address)?;
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let copied = to.set_nodelay(true).and_then(|()| io::copy(&mut from, &mut to));
        let _ = to.shutdown(if copied.is_ok() { Shutdown::Write } else { Shutdown::Both });
    };
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, || copy(client, &server))?;
        copy(&server, client);
        Ok(())
    })
}
