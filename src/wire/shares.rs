//! How much of a budget each client holds, so that none can take the others' room.

use std::{
    hash::BuildHasher,
    net::{IpAddr, Ipv6Addr},
    sync::LazyLock,
};

use foldhash::{HashMap, fast::RandomState};
use http::{HeaderMap, Uri, header::AUTHORIZATION};

use super::{headers::X_FORWARDED_FOR, query};

/// One access token may hold an eighth of the total.
const SHARES_BY_TOKEN: usize = 8;
/// One address may hold a quarter, since many people can be behind it.
const SHARES_BY_ADDRESS: usize = 4;

/// Whose request a body belongs to: a hash of its address, and one of its access token.
#[derive(Clone, Copy, Default)]
pub struct Client {
    address: Option<u64>,
    token: Option<u64>,
}

impl Client {
    /// The client of a request whose `X-Forwarded-For` the sidecar has set.
    pub fn of(headers: &HeaderMap, uri: &Uri) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        let address = headers.get(X_FORWARDED_FOR).map(|address| {
            let address = address.as_bytes();
            match network_of(address) {
                Some(network) => HASHER.hash_one(network),
                None => HASHER.hash_one(address),
            }
        });
        let token = match headers.get(AUTHORIZATION) {
            Some(header) => Some(HASHER.hash_one(("token", header.as_bytes()))),
            None => query::parameter(uri.query().unwrap_or_default(), "access_token")
                .map(|token| HASHER.hash_one(("token", token))),
        };
        Self { address, token }
    }

    /// The client by its address alone, where an `Authorization` header is meant for a proxy.
    pub fn at_address_in(headers: &HeaderMap) -> Self {
        let token = None;
        Self {
            token,
            ..Self::of(headers, &Uri::default())
        }
    }

    /// Each key under which its bytes are counted, with the number of such shares in the total.
    fn keys(self) -> impl Iterator<Item = (u64, usize)> {
        let address = self.address.map(|key| (key, SHARES_BY_ADDRESS));
        let token = self.token.map(|key| (key, SHARES_BY_TOKEN));
        address.into_iter().chain(token)
    }
}

/// The first 64 bits of an IPv6 address. One machine can have all the addresses that share them.
fn network_of(address: &[u8]) -> Option<u64> {
    if !address.contains(&b':') {
        return None;
    }
    match str::from_utf8(address).ok()?.parse().ok()? {
        IpAddr::V6(address) => Some((Ipv6Addr::to_bits(address) >> 64) as u64),
        IpAddr::V4(_) => None,
    }
}

/// Why a request may hold no more.
#[derive(Debug, PartialEq)]
pub enum Shortage {
    Total,
    Share,
}

/// The bytes that are held, in all and by each client. Only clients that hold any have an entry.
#[derive(Default)]
pub struct Shares {
    used: usize,
    by_key: HashMap<u64, usize>,
}

impl Shares {
    /// The bytes that all clients hold.
    pub fn used(&self) -> usize {
        self.used
    }

    /// Counts `more` bytes for a request of this client that holds `own` bytes already.
    ///
    /// A request that holds as much as all the client's others may be as large as fits, so that a
    /// small one beside it cannot make it fail. The others are held to the client's share, and to
    /// no more than is left for everyone else. So each further greedy client gets less.
    pub fn take(
        &mut self,
        client: Client,
        own: usize,
        more: usize,
        total: usize,
    ) -> Result<(), Shortage> {
        let left = total.checked_sub(self.used + more).ok_or(Shortage::Total)?;
        for (key, shares) in client.keys() {
            let held = self.by_key.get(&key).copied().unwrap_or(0);
            let in_other_requests = held.saturating_sub(own);
            if in_other_requests > own && held + more > left.min(total / shares) {
                return Err(Shortage::Share);
            }
        }
        self.used += more;
        for (key, _) in client.keys() {
            *self.by_key.entry(key).or_default() += more;
        }
        Ok(())
    }

    /// Gives back bytes that `take` has counted.
    pub fn give_back(&mut self, client: Client, bytes: usize) {
        self.used -= bytes;
        for (key, _) in client.keys() {
            match self.by_key.get_mut(&key) {
                Some(held) if *held > bytes => *held -= bytes,
                _ => drop(self.by_key.remove(&key)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(address: &str, token: &str) -> Client {
        let headers = HeaderMap::from_iter([(X_FORWARDED_FOR, address.parse().unwrap())]);
        Client::of(
            &headers,
            &format!("/?access_token={token}").parse().unwrap(),
        )
    }

    /// How many requests of 10 bytes each fit, of those that `next` makes.
    fn fill(shares: &mut Shares, next: impl Fn(usize) -> Client) -> usize {
        let fits = |number: &usize| shares.take(next(*number), 0, 10, 1000).is_ok();
        (0..1000).take_while(fits).count()
    }

    #[test]
    fn a_token_an_address_and_a_network_are_each_held_to_a_share() {
        let fitting = |next: fn(usize) -> Client| fill(&mut Shares::default(), next);
        assert_eq!(fitting(|n| client(&format!("10.0.0.{n}"), "one")), 12);
        assert_eq!(fitting(|n| client("10.0.0.1", &n.to_string())), 25);
        assert_eq!(
            fitting(|n| client(&format!("fd00::{n}"), &n.to_string())),
            25
        );
        assert_eq!(
            fitting(|n| client(&format!("fd00:{n}::"), &n.to_string())),
            100
        );
    }

    #[test]
    fn greedy_addresses_leave_room_and_everything_comes_back() {
        let mut shares = Shares::default();
        let greedy =
            |address, number| client(&format!("10.0.0.{address}"), &format!("{address}-{number}"));
        let taken = [1, 2, 3, 4, 5].map(|address| fill(&mut shares, |n| greedy(address, n)));
        assert_eq!(taken, [25, 25, 25, 12, 6]);
        assert_eq!(
            shares.take(client("10.1.1.1", "honest"), 0, 70, 1000),
            Ok(())
        );
        shares.give_back(client("10.1.1.1", "honest"), 70);
        for (address, count) in (1..).zip(taken) {
            (0..count).for_each(|number| shares.give_back(greedy(address, number), 10));
        }
        assert!(shares.used() == 0 && shares.by_key.is_empty());
    }

    #[test]
    fn a_small_request_does_not_stop_a_large_one_and_only_one_passes_the_share() {
        let (mut shares, client) = (Shares::default(), client("10.0.0.1", "one"));
        assert_eq!(shares.take(client, 0, 10, 1000), Ok(()));
        assert_eq!(shares.take(client, 0, 100, 1000), Ok(()));
        assert_eq!(shares.take(client, 100, 300, 1000), Ok(()));
        assert_eq!(shares.take(client, 10, 10, 1000), Err(Shortage::Share));
    }

    #[test]
    fn a_clients_only_request_may_pass_its_share() {
        let (mut shares, client) = (Shares::default(), client("10.0.0.1", "one"));
        assert_eq!(shares.take(client, 0, 500, 1000), Ok(()));
        assert_eq!(shares.take(client, 0, 10, 1000), Err(Shortage::Share));
        assert_eq!(shares.take(client, 500, 500, 1000), Ok(()));
        assert_eq!(shares.take(client, 1000, 1, 1000), Err(Shortage::Total));
    }
}
