//! Reaches the first address that works, by Happy Eyeballs (RFC 8305): names are looked up side by side,
//! and attempts overlap, so that a slow or dead address delays the others only a little.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures::stream::{self, FuturesUnordered, Stream, StreamExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, sleep_until, timeout};

use super::session::{Channel, Error};

/// The system's resolver waits 5 s for its first server before it asks the second.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(8);
/// The RFC's Connection Attempt Delay.
pub(super) const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const MAX_ADDRESSES_PER_NAME: usize = 8;

/// Each with the name, address or relay at which it happened.
pub(super) type Failures = Vec<(String, Error)>;

/// The addresses of `HOST:PORT`, in the order in which to try them.
pub(super) async fn resolve(name: &str) -> io::Result<Vec<SocketAddr>> {
    let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, "the name lookup timed out; check the DNS");
    Ok(interleave(timeout(LOOKUP_TIMEOUT, lookup_host(name)).await.map_err(timed_out)??.collect()))
}

/// Alternates IPv6 and IPv4, beginning with the resolver's first choice.
fn interleave(found: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let prefers_ipv6 = found.first().is_some_and(SocketAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) = found.into_iter().partition(|it| it.is_ipv6() == prefers_ipv6);
    let pairs = (0..MAX_ADDRESSES_PER_NAME).flat_map(|at| [first.get(at), second.get(at)]);
    pairs.flatten().copied().take(MAX_ADDRESSES_PER_NAME).collect()
}

pub(super) async fn connect(address: SocketAddr, limit: Duration) -> Result<Channel, Error> {
    Ok(plain(timeout(limit, TcpStream::connect(address)).await.map_err(|_| Error::Silent)??)?)
}

pub(super) fn plain(socket: TcpStream) -> io::Result<Channel> {
    socket.set_nodelay(true)?;
    Ok(Box::new(libp2p::tcp::tokio::TcpStream(socket)))
}

/// Races the addresses that the lookups find. Lookups and attempts bound their own time.
pub(super) async fn race_addresses<T, L, A>(
    lookups: Vec<(String, L)>,
    attempt: impl Fn(SocketAddr) -> A,
) -> Result<T, Failures>
where
    L: Future<Output = io::Result<Vec<SocketAddr>>>,
    A: Future<Output = Result<T, Error>>,
{
    let (mut seen, mut named) = (HashSet::new(), FuturesUnordered::new());
    for (name, lookup) in lookups {
        named.push(async { (name, lookup.await) });
    }
    let attempts = named.by_ref().flat_map(|(name, found)| {
        let attempts: Vec<_> = match found {
            Ok(mut found) => {
                found.retain(|address| seen.insert(*address));
                found
                    .into_iter()
                    .map(|address| labelled(label(&name, address), Ok(attempt(address))))
                    .collect()
            }
            Err(error) => vec![labelled(name, Err(error))],
        };
        stream::iter(attempts)
    });
    race(attempts, ATTEMPT_DELAY).await
}

/// The first attempt to succeed. Each starts after `delay`, or as soon as one fails.
pub(super) async fn race<T>(
    untried: impl Stream<Item: Future<Output = Result<T, Failures>>>,
    delay: Duration,
) -> Result<T, Failures> {
    let (mut untried, mut attempts) = (pin!(untried.fuse()), FuturesUnordered::new());
    let (mut next_attempt, mut failures) = (None, Vec::new());
    loop {
        tokio::select! {
            Some(outcome) = attempts.next() => match outcome {
                Ok(connection) => return Ok(connection),
                Err(more) => {
                    failures.extend(more);
                    next_attempt = None;
                }
            },
            Some(attempt) = untried.next(), if next_attempt.is_none() => {
                attempts.push(attempt);
                next_attempt = Some(Instant::now() + delay);
            }
            () = sleep_until(next_attempt.unwrap_or_else(Instant::now)), if next_attempt.is_some() => next_attempt = None,
            else => return Err(failures),
        }
    }
}

async fn labelled<T>(
    label: String,
    attempt: io::Result<impl Future<Output = Result<T, Error>>>,
) -> Result<T, Failures> {
    async { attempt?.await }.await.map_err(|error| vec![(label, error)])
}

fn label(name: &str, address: SocketAddr) -> String {
    if name.parse() == Ok(address) { name.to_owned() } else { format!("{name} ({})", address.ip()) }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures::future::Either;

    use super::*;

    fn addresses(text: &str) -> Vec<SocketAddr> {
        text.split(' ').map(|address| address.parse().unwrap()).collect()
    }

    /// Touches no socket: port 1 never answers, port 2 refuses, and any other connects.
    async fn attempt(address: SocketAddr) -> Result<u16, Error> {
        match address.port() {
            1 => pending().await,
            2 => Err(io::Error::other("refused").into()),
            port => Ok(port),
        }
    }

    #[test]
    fn families_alternate() {
        let found = addresses("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4");
        assert_eq!(interleave(found), addresses("[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3"));
    }

    #[tokio::test]
    async fn neither_an_endless_lookup_nor_a_silent_address_holds_up_the_rest() {
        let found = ready(Ok(addresses("[::1]:1 127.0.0.1:2 127.0.0.1:3")));
        let lookups = vec![
            ("slow:1".to_owned(), Either::Left(pending())),
            ("quick:1".to_owned(), Either::Right(found)),
        ];
        assert_eq!(race_addresses(lookups, attempt).await.unwrap(), 3);
    }

    #[tokio::test]
    async fn each_failure_is_named_once() {
        let lookups = vec![
            ("north:2".to_owned(), ready(Ok(addresses("[::1]:2 127.0.0.1:2")))),
            ("127.0.0.1:2".to_owned(), ready(Ok(addresses("127.0.0.1:2")))),
            ("typo:2".to_owned(), ready(Err(io::Error::other("unknown")))),
        ];
        let failures = race_addresses(lookups, attempt).await.unwrap_err();
        let mut failures: Vec<_> =
            failures.iter().map(|(label, error)| format!("{label}: {error}")).collect();
        failures.sort();
        assert_eq!(failures, ["north:2 (127.0.0.1): refused", "north:2 (::1): refused", "typo:2: unknown"]);
    }
}
