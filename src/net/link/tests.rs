//! Links over a pipe in memory.

use futures::AsyncWriteExt;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::compat::TokioAsyncReadCompatExt;
use trawl_model::Random;
use trawl_node::Traffic;

use super::*;
use crate::net::session::{Channel, Credentials};
use crate::net::{Identity, Secret};

const REPLY: Lane = Lane::of(Traffic::Reply);
const HEARTBEAT: Lane = Lane::of(Traffic::Heartbeat);

struct End {
    link: Arc<Link>,
    messages: mpsc::UnboundedReceiver<(Lane, Vec<u8>)>,
    ended: JoinHandle<std::io::Result<()>>,
}

fn pipe() -> (Channel, Channel) {
    let (near, far) = tokio::io::duplex(4096);
    (Box::new(near.compat()), Box::new(far.compat()))
}

fn distant_link() -> Link {
    let secret = Secret::generate().unwrap();
    let process = Credentials::new(&Identity::new(secret).unwrap(), secret).unwrap().process;
    let (key, round_trip) = (libp2p::PeerId::random(), Duration::from_millis(100));
    Link::new(Remote { key, process, path: Path::Tcp, ip: None, is_dialler: true, round_trip })
}

fn start(channel: Channel) -> End {
    let (link, (sender, messages)) = (Arc::new(distant_link()), mpsc::unbounded_channel());
    let running = Arc::clone(&link);
    let tell = move |incoming| {
        if let Incoming::Message(lane, bytes) = incoming {
            sender.send((lane, bytes)).unwrap();
        }
    };
    End { link, messages, ended: tokio::spawn(async move { running.run(channel, None, tell).await }) }
}

fn noise(length: usize) -> Vec<u8> {
    let mut random = Random::seed_from_u64(length as u64);
    (0..length).map(|_| random.random()).collect()
}

#[tokio::test]
async fn a_heartbeat_overtakes_large_messages_and_closing_loses_none() {
    let (near, far) = pipe();
    let (near, mut far) = (start(near), start(far));
    let replies = [b"again ".repeat(100_000), noise(3 << 20), Vec::new(), noise(10)];
    assert!(replies.iter().all(|reply| near.link.send(REPLY, reply)));
    assert!(near.link.send(HEARTBEAT, b"here"));
    near.link.close();
    assert_eq!(far.messages.recv().await, Some((HEARTBEAT, b"here".to_vec())));
    for reply in replies {
        assert!(far.messages.recv().await == Some((REPLY, reply)));
    }
    assert!(near.ended.await.unwrap().is_ok() && far.ended.await.unwrap().is_ok());
}

#[test]
fn only_a_window_goes_out_unacknowledged_and_compressed_if_the_link_is_slow() {
    let written = |is_local: bool, message: &[u8]| {
        let mut outbox = Outbox::new(Window::new(Duration::from_millis(100), is_local));
        outbox.push(REPLY, message);
        (0..100).map(|_| outbox.take().len()).sum::<usize>() / 1000
    };
    assert_eq!([written(true, &[0; 500_000]), written(false, &noise(500_000))], [500, 32]);
    assert!(written(false, &[0; 500_000]) < 10);
}

#[tokio::test]
async fn a_malformed_frame_ends_the_link() {
    let bomb = {
        let mut outbox = Outbox::new(Window::new(Duration::from_secs(1), false));
        outbox.push(HEARTBEAT, &vec![0; 17 << 20]);
        (0..100).flat_map(|_| outbox.take()).collect()
    };
    let (unknown, too_long, unasked_pong) = (vec![9, 0, 0, 0], vec![0x80, 255, 0, 0], vec![2, 0, 0, 0]);
    for frames in [unknown, too_long, unasked_pong, vec![4, 0, 0, 0], bomb] {
        let (mut near, far) = pipe();
        let far = start(far);
        near.write_all(&frames).await.unwrap();
        assert_eq!(far.ended.await.unwrap().unwrap_err().kind(), std::io::ErrorKind::InvalidData);
    }
}

#[tokio::test]
async fn only_a_link_that_owes_an_answer_is_hung_up_on() {
    let ((near, far), (lonely, _mute)) = (pipe(), pipe());
    let (near, _far, lonely) = (start(near), start(far), start(lonely));
    for _ in 0..40 {
        [&near, &lonely].iter().for_each(|end| end.link.check(4 * CHECK_PERIOD));
        near.link.ping().await.unwrap();
    }
    assert_eq!([&near, &lonely].map(|end| end.link.ended.is_cancelled()), [false, true]);
}

#[tokio::test]
async fn a_new_link_writes_little_at_once_and_half_a_message_is_not_awaited_for_ever() {
    let mut outbox = Outbox::new(Window::new(Duration::from_millis(100), false));
    outbox.push(REPLY, &noise(100_000));
    let first = outbox.take();
    assert!((2000..2100).contains(&first.len()));

    let (mut near, far) = pipe();
    let far = start(far);
    near.write_all(&first).await.unwrap();
    while !far.link.may_have_lost() {
        tokio::task::yield_now().await;
    }
    far.link.check(CHECK_PERIOD);
    assert!(far.link.ended.is_cancelled());
}
