//! Transports on loopback, without nodes.

use std::net::SocketAddr;
use std::time::Duration;

use trawl_node::Traffic;

use super::link::Path;
use super::swarm::Target;
use super::*;

struct Recorder(mpsc::UnboundedSender<Input>);

impl Host for Recorder {
    fn on_input(self: Arc<Self>, input: Input) {
        let _ = self.0.send(input);
    }

    fn show_node(&self, _: &mut dyn FnMut(&Node)) {}

    fn introduction(&self, _: Option<&Introduction>) -> Introduction {
        Introduction::default()
    }

    fn judge(self: Arc<Self>, _: PeerId, _: &[u8], _: &Introduction) -> Result<(), Rejection> {
        Ok(())
    }

    fn on_unreachable(self: Arc<Self>, peer: PeerId, _: &[String]) {
        self.on_input(Input::Unreachable(peer));
    }

    fn on_duplicate(&self, _: &str) {
        let _ = self.0.send(Input::Stop);
    }

    fn on_spill_call(self: Arc<Self>, _: PeerId, _: SpillCall) -> BoxFuture<'static, Vec<u8>> {
        Box::pin(async { Vec::new() })
    }
}

struct Seat {
    seed: Secret,
    listener: TcpListener,
}

struct End {
    net: Arc<Net>,
    address: SocketAddr,
    inputs: mpsc::UnboundedReceiver<Input>,
    _host: Arc<Recorder>,
}

impl Seat {
    async fn new() -> Self {
        Self { seed: Secret::generate().unwrap(), listener: TcpListener::bind("127.0.0.1:0").await.unwrap() }
    }

    fn contact(&self) -> (PeerId, String) {
        (Identity::new(self.seed).unwrap().id(), self.listener.local_addr().unwrap().to_string())
    }

    fn start(self, key: Secret, contacts: &[(PeerId, String)]) -> End {
        let (listening, (sender, inputs)) =
            (Listening::of(&self.listener).unwrap(), mpsc::unbounded_channel());
        let (contacts, host) = (contacts.to_vec(), Arc::new(Recorder(sender)));
        let options = Options {
            contacts,
            is_advertised: false,
            is_dialable: true,
            offers_relay: true,
            relay_cap: None,
        };
        let port =
            Port::new(&Identity::new(self.seed).unwrap(), key, Some((self.listener, listening)), options);
        let net = Net::start(port.unwrap(), Arc::<Recorder>::downgrade(&host));
        End { net, address: listening.bound(), inputs, _host: host }
    }
}

impl End {
    fn key(&self) -> libp2p::PeerId {
        self.net.credentials.keys.public().to_peer_id()
    }

    fn send(&self, to: &Self, bytes: Vec<u8>) {
        assert!(self.net.send(to.net.me, &Message { bytes, traffic: Traffic::Reply }));
    }

    /// Fails at any sign of a loss.
    async fn receive(&mut self) -> Vec<u8> {
        loop {
            match self.inputs.recv().await.unwrap() {
                Input::Message { bytes, .. } => return bytes,
                Input::Link { .. } | Input::Progress(_) => {}
                other => panic!("{other:?}"),
            }
        }
    }

    /// On a port that it does not tell.
    async fn listen_for_quic(&self) -> SocketAddr {
        let free = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        self.net.swarm.send(Command::ListenForQuic(free)).await.ok().unwrap();
        free
    }

    async fn reserve_with(&self, relay: &Self) {
        self.net.dial(Some(relay.key()), Target::Tcp(relay.address)).await.unwrap();
        let (reply, accepted) = tokio::sync::oneshot::channel();
        self.net.swarm.send(Command::Reserve(relay.key(), reply)).await.ok().unwrap();
        accepted.await.unwrap();
    }
}

async fn members<const N: usize>(key: Secret) -> [End; N] {
    let seats = futures::future::join_all([(); N].map(|()| Seat::new())).await;
    let contacts: Vec<_> = seats.iter().map(Seat::contact).collect();
    let mut ends = seats.into_iter().map(|seat| seat.start(key, &contacts));
    [(); N].map(|()| ends.next().unwrap())
}

#[tokio::test]
async fn dialling_each_other_at_once_and_changing_to_quic_lose_nothing() {
    let [mut a, mut b] = members(Secret::generate().unwrap()).await;
    let (_, quic) = (a.listen_for_quic().await, b.listen_for_quic().await);
    let exchange = async {
        for number in 0..200 {
            a.send(&b, vec![number; 50_000]);
            b.send(&a, vec![number; 10]);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    let (_, dialled) = tokio::join!(exchange, a.net.dial(Some(b.key()), Target::Quic(quic)));
    dialled.unwrap();
    for end in [&mut a, &mut b] {
        let mut numbers = Vec::new();
        while numbers.len() < 200 {
            numbers.push(end.receive().await[0]);
        }
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..200));
    }
    assert_eq!(a.net.ping(b.net.me).await.unwrap().path, Path::Quic);
}

#[tokio::test]
async fn a_stranger_gets_no_link_over_tcp_or_quic() {
    let ([member], [stranger]) =
        (members(Secret::generate().unwrap()).await, members(Secret::generate().unwrap()).await);
    let (_, quic) = (stranger.listen_for_quic().await, member.listen_for_quic().await);
    for target in [Target::Tcp(member.address), Target::Quic(quic)] {
        let refusal = stranger.net.dial(Some(member.key()), target).await.unwrap_err();
        assert!(refusal.to_string().contains("does not accept this network key"), "{refusal}");
    }
    assert_eq!(member.net.connections(), 0);
}

#[tokio::test]
async fn a_circuit_carries_more_than_libp2p_would_allow() {
    let [relay, source, mut guest] = members(Secret::generate().unwrap()).await;
    guest.reserve_with(&relay).await;
    source.net.dial(Some(relay.key()), Target::Tcp(relay.address)).await.unwrap();
    source.net.dial(Some(guest.key()), Target::Circuit(relay.key())).await.unwrap();
    let noise: Vec<u8> =
        (0..1 << 18).flat_map(|number| trawl_model::scramble(number).to_be_bytes()).collect();
    source.send(&guest, noise.clone());
    assert!(guest.receive().await == noise);
    assert_eq!(guest.net.link_report(source.net.me).unwrap().path, Path::Relayed(relay.net.me));
    assert!(relay.net.counters.relayed_bytes.get() > noise.len() as u64);
}

#[tokio::test]
async fn the_younger_of_two_processes_with_one_identity_is_told_by_a_member_that_meets_both() {
    let (key, member, original) = (Secret::generate().unwrap(), Seat::new().await, Seat::new().await);
    let (contacts, clone) = ([member.contact()], Seat { seed: original.seed, ..Seat::new().await });
    let (member, original) = (member.start(key, &[]), original.start(key, &contacts));
    original.net.ping(member.net.me).await.unwrap();
    tokio::time::sleep(Duration::from_millis(500)).await;
    let mut clone = clone.start(key, &contacts);
    clone.net.open(member.net.me);
    while !matches!(clone.inputs.recv().await.unwrap(), Input::Stop) {}
    assert!(original.net.ping(member.net.me).await.is_ok());
}

#[tokio::test]
async fn an_address_that_accepts_and_says_nothing_is_passed_over() {
    let (key, far, mute) = (Secret::generate().unwrap(), Seat::new().await, Seat::new().await);
    let near = Seat::new().await.start(key, &[(far.contact().0, mute.contact().1), far.contact()]);
    let far = far.start(key, &[]);
    assert_eq!(near.net.ping(far.net.me).await.unwrap().path, Path::Tcp);
}
