//! The emulated routers behave as the tests of real networks suppose.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use trawl_testnet::launch::{Emulator, Nat, Site};

use crate::harness::emulator;

const PORT: u16 = 7400;

fn socket(network: &Emulator, host: usize, port: u16) -> UdpSocket {
    let socket = network.namespace(host).run(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port))).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (u8, SocketAddr) {
    let mut byte = [0];
    let (_, source) = socket.recv_from(&mut byte).unwrap();
    (byte[0], source)
}

/// Packets keep their order, so one that is not received before a later one was dropped.
#[test]
fn a_router_admits_only_replies_and_keeps_or_draws_ports() {
    let sites = [None, Some(Nat::PortPreserving), Some(Nat::RandomPorts)];
    let Some(network) = emulator("routers", &sites.map(|router| Site { router, ..Site::default() })) else {
        return;
    };
    let [server, shop, phone] = [0, 1, 2].map(|host| socket(&network, host, PORT));
    let other_port = socket(&network, 0, PORT + 1);
    let public = |host| SocketAddr::from((network.public_address(host), PORT));
    let exchange = |with: &UdpSocket, byte| {
        shop.send_to(&[byte], (public(0).ip(), with.local_addr().unwrap().port())).unwrap();
        assert_eq!(receive(with), (byte, public(1)));
        with.send_to(&[byte], public(1)).unwrap();
        assert_eq!(receive(&shop).0, byte);
    };

    server.send_to(&[0], public(1)).unwrap();
    exchange(&other_port, 1);
    exchange(&server, 2);

    network.flush_mappings(1).unwrap();
    server.send_to(&[0], public(1)).unwrap();
    exchange(&other_port, 3);

    let former = public(1);
    network.change_address(1).unwrap();
    assert_ne!(public(1), former);
    other_port.send_to(&[0], former).unwrap();
    exchange(&server, 4);

    let drawn = [2, 3, 4].map(|offset| {
        let listener = socket(&network, 0, PORT + offset);
        phone.send_to(&[5], (public(0).ip(), PORT + offset)).unwrap();
        receive(&listener).1
    });
    assert!(drawn.iter().all(|source| source.ip() == public(2).ip()) && drawn != [drawn[0]; 3], "{drawn:?}");
    assert_eq!(network.traffic(2), (3 * 29, 0));
}
