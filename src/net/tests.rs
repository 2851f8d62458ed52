//! Two ends on loopback, with a proxy that can fall silent between them.

use std::future::{pending, ready};

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

use super::*;

struct End {
    net: Arc<Net>,
    address: SocketAddr,
}

/// Sends one byte on each stream that is opened to it.
async fn start(key: Secret) -> End {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let port = Port::new(&Identity::new(Secret::generate().unwrap()).unwrap(), key, listener).unwrap();
    let (sender, mut events) = mpsc::channel(QUEUED_EVENTS);
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            if let Event::Stream(_, mut side) = event {
                side.stream.write_all(b"!").await.unwrap();
                side.stream.close().await.unwrap();
            }
        }
    });
    End { net: Net::start(port, sender, |_, _| {}), address }
}

async fn pair() -> (End, End) {
    let key = Secret::generate().unwrap();
    (start(key).await, start(key).await)
}

struct Proxy {
    address: SocketAddr,
    connections: Arc<Mutex<u32>>,
    /// The connections made so far stay open but carry nothing more, as after a power cut at the far end.
    silence: Arc<Notify>,
}

async fn proxy(target: SocketAddr) -> Proxy {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = Proxy {
        address: listener.local_addr().unwrap(),
        connections: Arc::default(),
        silence: Arc::default(),
    };
    let (connections, silence) = (Arc::clone(&proxy.connections), Arc::clone(&proxy.silence));
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            *lock(&connections) += 1;
            let (mut far, silence) = (TcpStream::connect(target).await.unwrap(), Arc::clone(&silence));
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    () = silence.notified() => pending().await,
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                }
            });
        }
    });
    proxy
}

async fn is_answered(from: &End, to: &End, address: SocketAddr, seconds: u64) -> bool {
    let mut side = from.net.open(to.net.me, vec![address.to_string()]).await.unwrap();
    side.stream.write_all(b"?").await.unwrap();
    matches!(timeout(Duration::from_secs(seconds), side.stream.read(&mut [0])).await, Ok(Ok(1)))
}

#[tokio::test]
async fn a_bulk_connection_is_reused_until_a_stream_goes_unanswered() {
    let (near, far) = pair().await;
    let proxy = proxy(far.address).await;
    for _ in 0..2 {
        assert!(is_answered(&near, &far, proxy.address, 60).await);
    }
    assert_eq!(*lock(&proxy.connections), 1);
    proxy.silence.notify_waiters();
    assert!(!is_answered(&near, &far, proxy.address, 0).await);
    assert!(is_answered(&near, &far, proxy.address, 60).await);
    assert_eq!(*lock(&proxy.connections), 2);
}

#[tokio::test]
async fn a_bulk_connection_is_not_reused_once_its_peer_has_reconnected_or_moved() {
    let (near, far) = pair().await;
    let proxy = proxy(far.address).await;
    assert!(is_answered(&near, &far, proxy.address, 60).await);
    proxy.silence.notify_waiters();
    far.net.link_to(near.net.me, || vec![near.address.to_string()]);
    while near.net.connections() == 0 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(is_answered(&near, &far, proxy.address, 60).await);
    proxy.silence.notify_waiters();
    assert!(is_answered(&near, &far, far.address, 60).await);
}

#[tokio::test]
async fn a_lookup_may_take_longer_than_connecting_may() {
    let (near, far) = pair().await;
    let lookup = async {
        tokio::time::sleep(CONNECT_TIMEOUT + Duration::from_millis(100)).await;
        Ok(vec![far.address])
    };
    let session = near.net.dial_found(far.net.me, vec![("far:1", lookup)], Intent::Streams).await;
    assert_eq!(session.map(|session| session.peer), Ok(far.net.me));
}

#[tokio::test]
async fn an_address_that_accepts_and_says_nothing_is_passed_over() {
    let ((near, far), mute) = (pair().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let lookup = ready(Ok(vec![mute.local_addr().unwrap(), far.address]));
    let session = near.net.dial_found(far.net.me, vec![("far:1", lookup)], Intent::Streams).await;
    assert_eq!(session.map(|session| session.peer), Ok(far.net.me));
}
