//! Which hosts may be reached on a user's word.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
};

use ipnet::IpNet;

/// Private, loopback, link-local and other special-purpose ranges.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
        192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 \
        203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 3fff::/20";
    ranges
        .split_whitespace()
        .filter_map(|range| range.parse().ok())
        .collect()
});

/// Whether a connection to this address may be made on a user's word.
pub fn is_allowed(address: IpAddr, allow_networks: &[IpNet]) -> bool {
    // Mapped, NAT64 and 6to4 addresses lead to the IPv4 address inside them.
    let reached = match address {
        IpAddr::V6(v6) => match v6.segments() {
            [0, 0, 0, 0, 0, 0xffff, high, low]
            | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
            | [0x2002, high, low, ..] => {
                Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into()
            }
            _ => address,
        },
        IpAddr::V4(_) => address,
    };
    let within = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&reached));
    within(allow_networks) || !within(&NOT_PUBLIC)
}

/// Whether a name can only mean a host on a private network, whatever it resolves to.
pub fn is_private_name(host: &str) -> bool {
    const PRIVATE: [&str; 8] = [
        "arpa",
        "corp",
        "home",
        "internal",
        "lan",
        "local",
        "localdomain",
        "localhost",
    ];
    match host.trim_end_matches('.').rsplit_once('.') {
        Some((_, top_level)) => PRIVATE.contains(&top_level),
        None => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_addresses_pass_by_default() {
        assert_eq!(NOT_PUBLIC.len(), 20);
        let refused = "0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.169.254 172.31.0.1 192.168.1.1 224.0.0.1 \
            255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::a00:1 2002:a9fe:a9fe:: 2001::1";
        for address in refused.split_whitespace() {
            assert!(!is_allowed(address.parse().unwrap(), &[]), "{address}");
        }
        for address in [
            "1.1.1.1",
            "172.32.0.1",
            "2606:4700::1",
            "::ffff:1.1.1.1",
            "64:ff9b::101:101",
        ] {
            assert!(is_allowed(address.parse().unwrap(), &[]), "{address}");
        }
    }

    #[test]
    fn allow_networks_opens_its_ranges_and_no_others() {
        let allowed = ["127.0.0.0/8".parse().unwrap()];
        for (address, expected) in [
            ("127.0.0.9", true),
            ("::ffff:127.0.0.9", true),
            ("::1", false),
            ("10.0.0.1", false),
        ] {
            assert_eq!(
                is_allowed(address.parse().unwrap(), &allowed),
                expected,
                "{address}"
            );
        }
    }

    #[test]
    fn names_of_private_networks_are_told_from_public_ones() {
        for name in [
            "intranet",
            "intranet.",
            "a.localhost",
            "db.internal.",
            "a.svc.cluster.local",
            "a.home.arpa",
        ] {
            assert!(is_private_name(name), "{name}");
        }
        for name in [
            "push.example.org",
            "example.org.",
            "internal.example.org",
            "local.example",
        ] {
            assert!(!is_private_name(name), "{name}");
        }
    }
}
