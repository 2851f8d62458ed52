//! Reaches the first address that works, by Happy Eyeballs (RFC 8305): names are looked up side by side,
//! and attempts overlap, so that a slow or dead address delays the others only a little.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::stream::{FuturesUnordered, StreamExt};
use tokio::net::lookup_host;
use tokio::time::{Instant, sleep_until, timeout};

use super::session::Error;

/// The system's resolver waits 5 s for its first server before it asks the second.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(8);
/// The RFC's Connection Attempt Delay.
pub(super) const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const MAX_ADDRESSES_PER_NAME: usize = 8;

/// Each with the name or address at which it happened.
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

/// The first attempt to succeed. The others are dropped. Lookups and attempts bound their own time.
pub(super) async fn race<T, L, A>(
    lookups: Vec<(&str, L)>,
    attempt: impl Fn(SocketAddr) -> A,
) -> Result<T, Failures>
where
    L: Future<Output = io::Result<Vec<SocketAddr>>>,
    A: Future<Output = Result<T, Error>>,
{
    let mut lookups: FuturesUnordered<_> =
        lookups.into_iter().map(|(name, lookup)| labelled(name.to_owned(), lookup)).collect();
    let (mut attempts, mut untried, mut seen) = (FuturesUnordered::new(), VecDeque::new(), HashSet::new());
    let (mut next_attempt, mut failures) = (Instant::now(), Vec::new());
    loop {
        if next_attempt <= Instant::now()
            && let Some((label, address)) = untried.pop_front()
        {
            attempts.push(labelled(label, attempt(address)));
            next_attempt = Instant::now() + ATTEMPT_DELAY;
        }
        tokio::select! {
            Some((label, outcome)) = attempts.next() => match outcome {
                Ok(connection) => return Ok(connection),
                Err(error) => {
                    failures.push((label, error));
                    next_attempt = Instant::now();
                }
            },
            Some((name, found)) = lookups.next() => match found {
                Ok(found) => {
                    let fresh = found.into_iter().filter(|address| seen.insert(*address));
                    untried.extend(fresh.map(|address| (label(&name, address), address)));
                }
                Err(error) => failures.push((name, error.into())),
            },
            () = sleep_until(next_attempt), if !untried.is_empty() => {}
            else => return Err(failures),
        }
    }
}

async fn labelled<F: Future>(label: String, work: F) -> (String, F::Output) {
    (label, work.await)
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
        let lookups = vec![("slow:1", Either::Left(pending())), ("quick:1", Either::Right(found))];
        assert_eq!(race(lookups, attempt).await.unwrap(), 3);
    }

    #[tokio::test]
    async fn each_failure_is_named_once() {
        let lookups = vec![
            ("north:2", ready(Ok(addresses("[::1]:2 127.0.0.1:2")))),
            ("127.0.0.1:2", ready(Ok(addresses("127.0.0.1:2")))),
            ("typo:2", ready(Err(io::Error::other("unknown")))),
        ];
        let failures = race(lookups, attempt).await.unwrap_err();
        let mut failures: Vec<_> =
            failures.iter().map(|(label, error)| format!("{label}: {error}")).collect();
        failures.sort();
        assert_eq!(failures, ["north:2 (127.0.0.1): refused", "north:2 (::1): refused", "typo:2: unknown"]);
    }
}
