//! The `[suppression]` table of the configuration. `docs/configuration.md` says what each key means.

use std::time::Duration;

use ipnet::IpNet;
use ruma_common::OwnedUserId;
use wildmatch::WildMatch;

use crate::matrix::names::Naming;
use crate::{
    config::{Section, values},
    wire::Origin,
};

/// What happens when a detector fires: the event is silenced, or only logged, or never looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Enforce,
    Observe,
    Off,
}

/// The `[suppression]` table. A limit of `None` turns its detector off.
#[derive(Debug)]
pub struct Settings {
    pub mode: Mode,
    pub max_delay: Duration,
    pub max_mentions: Option<usize>,
    pub max_mentions_per_minute: Option<usize>,
    pub max_repeats_per_minute: Option<usize>,
    pub max_room_events_per_minute: Option<usize>,
    pub max_room_mentions_per_minute: Option<usize>,
    pub max_invites: Option<usize>,
    pub invite_window: Duration,
    pub max_new_accounts_per_link: Option<usize>,
    pub newcomer_time: Duration,
    pub wave_size: Option<usize>,
    pub listed_senders: Vec<WildMatch>,
    pub listed_servers: Vec<WildMatch>,
    pub trusted_senders: Vec<WildMatch>,
    pub never_suppress_for: Vec<OwnedUserId>,
    pub spare_moderators: bool,
    pub allow_one_per_minute: bool,
    pub naming: Naming,
    pub push_relay: Option<PushRelay>,
}

/// The `[suppression.push_relay]` table.
#[derive(Debug)]
pub struct PushRelay {
    pub url: Origin,
    pub allow_networks: Vec<IpNet>,
}

impl Settings {
    /// Reads the settings from the top of the file, where any problems are noted.
    pub fn read(file: &Section) -> Self {
        let section = file.section("suppression");
        let limit = |key, default, most| {
            Some(section.number(key, default, 0..=most)).filter(|limit| *limit > 0)
        };
        let minutes =
            |key, default| Duration::from_secs(60 * section.number(key, default, 1..=1440) as u64);
        let relay = section.section("push_relay");
        let relay_url = relay.required("url", "http://127.0.0.1:9090", values::web_origin);
        let allow_networks = relay.list("allow_networks", values::network);
        if relay.is_present() && !file.has("internal") {
            section.problem(
                "push_relay",
                "is served on the internal listener; add [internal] with address = \"127.0.0.1:9090\"",
            );
        }
        Self {
            mode: section.choice(
                "mode",
                Mode::Enforce,
                &[
                    ("enforce", Mode::Enforce),
                    ("observe", Mode::Observe),
                    ("off", Mode::Off),
                ],
            ),
            max_delay: Duration::from_millis(
                section.number("max_delay_ms", 200, 10..=30_000) as u64
            ),
            max_mentions: limit("max_mentions", 20, 10_000),
            max_mentions_per_minute: limit("max_mentions_per_minute", 60, 500),
            max_repeats_per_minute: limit("max_repeats_per_minute", 5, 500),
            max_room_events_per_minute: limit("max_room_events_per_minute", 0, 10_000),
            max_room_mentions_per_minute: limit("max_room_mentions_per_minute", 5, 500),
            max_invites: limit("max_invites", 10, 500),
            invite_window: minutes("invite_window_minutes", 1440),
            max_new_accounts_per_link: limit("max_new_accounts_per_link", 5, 100),
            newcomer_time: minutes("newcomer_minutes", 30),
            wave_size: limit("wave_size", 5, 1000),
            listed_senders: section.list("listed_senders", values::user_glob),
            listed_servers: section.list("listed_servers", values::server_glob),
            trusted_senders: section.list("trusted_senders", values::user_glob),
            never_suppress_for: section.list("never_suppress_for", values::user),
            spare_moderators: section.flag("spare_moderators", true),
            allow_one_per_minute: section.flag("allow_one_per_minute", false),
            naming: section.naming(),
            push_relay: relay_url.map(|url| PushRelay {
                url,
                allow_networks,
            }),
        }
    }

    /// Whether spam is silenced, and not only observed.
    pub fn is_enforcing(&self) -> bool {
        self.mode == Mode::Enforce
    }
}

#[cfg(test)]
impl Settings {
    /// The settings of a file that has these lines beside the required ones.
    pub fn example(lines: &str) -> std::sync::Arc<Self> {
        crate::config::Config::example(lines).features.get()
    }
}
