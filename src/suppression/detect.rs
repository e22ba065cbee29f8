//! The detectors. Each is a pure function of its settings and of plain facts.

use serde::{Deserialize, Serialize};

use super::Settings;
use crate::matrix::server_of;

/// The detector that has fired on an event. The names are stored in verdicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Listed,
    Mentions,
    SpreadMentions,
    Repeats,
    Traffic,
}

impl Reason {
    /// Its name in metrics and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Listed => "listed",
            Self::Mentions => "mentions",
            Self::SpreadMentions => "spread_mentions",
            Self::Repeats => "repeats",
            Self::Traffic => "traffic",
        }
    }
}

/// An event's last minute, itself included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LastMinute {
    /// Distinct users that its sender has mentioned. Zero if it mentions nobody.
    pub mentioned: usize,
    /// Times that its sender has sent this message, in any rooms.
    pub repeats: usize,
    /// Events in its room.
    pub traffic: usize,
}

/// Whether a count is past a limit that is switched on.
pub fn over(limit: Option<usize>, count: usize) -> bool {
    limit.is_some_and(|limit| count > limit)
}

/// Whether the sender is in `trusted_senders`.
pub fn is_trusted(settings: &Settings, sender: &str) -> bool {
    settings
        .trusted_senders
        .iter()
        .any(|glob| glob.matches(sender))
}

/// Whether the sender is in `listed_senders`, or their server in `listed_servers`.
pub fn is_listed(settings: &Settings, sender: &str) -> bool {
    let server_is_listed = || {
        let server = server_of(sender).to_ascii_lowercase();
        let host = server
            .rsplit_once(':')
            .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
            .map_or(&*server, |(host, _)| host);
        settings
            .listed_servers
            .iter()
            .any(|glob| glob.matches(host) || glob.matches(&server))
    };
    settings
        .listed_senders
        .iter()
        .any(|glob| glob.matches(sender))
        || !settings.listed_servers.is_empty() && server_is_listed()
}

/// The first detector that fires. `mentions` is the number of distinct users in this one event.
pub fn detect(
    settings: &Settings,
    sender: &str,
    mentions: usize,
    last_minute: LastMinute,
) -> Option<Reason> {
    let detectors = [
        (Reason::Listed, is_listed(settings, sender)),
        (Reason::Mentions, over(settings.max_mentions, mentions)),
        (
            Reason::SpreadMentions,
            over(settings.max_mentions_per_minute, last_minute.mentioned),
        ),
        (
            Reason::Repeats,
            over(settings.max_repeats_per_minute, last_minute.repeats),
        ),
        (
            Reason::Traffic,
            over(settings.max_room_events_per_minute, last_minute.traffic),
        ),
    ];
    detectors
        .into_iter()
        .find(|(_, fires)| *fires)
        .map(|(reason, _)| reason)
        .filter(|_| !is_trusted(settings, sender))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_detector_fires_just_past_its_limit() {
        let extra = "[suppression]\nmax_room_events_per_minute = 300\nlisted_senders = ['@spam*:*']\nlisted_servers = ['*.Bad.test']\ntrusted_senders = ['@spam-filter:a']";
        let settings = Settings::example(extra);
        let last_minute = |mentioned, repeats, traffic| LastMinute {
            mentioned,
            repeats,
            traffic,
        };
        for (sender, mentions, last_minute, expected) in [
            ("@a:a", 20, last_minute(60, 5, 300), None),
            ("@a:a", 21, last_minute(21, 1, 1), Some(Reason::Mentions)),
            (
                "@a:a",
                1,
                last_minute(61, 1, 1),
                Some(Reason::SpreadMentions),
            ),
            ("@a:a", 0, last_minute(0, 6, 6), Some(Reason::Repeats)),
            ("@a:a", 0, last_minute(0, 1, 301), Some(Reason::Traffic)),
            ("@spammer:a", 0, LastMinute::default(), Some(Reason::Listed)),
            (
                "@a:x.BAD.test:8448",
                0,
                LastMinute::default(),
                Some(Reason::Listed),
            ),
            ("@a:notbad.test", 0, LastMinute::default(), None),
            ("@spam-filter:a", 99, last_minute(99, 99, 999), None),
        ] {
            assert_eq!(
                detect(&settings, sender, mentions, last_minute),
                expected,
                "{sender} {mentions} {last_minute:?}"
            );
        }
        assert_eq!(
            detect(
                &Settings::example(""),
                "@a:a",
                0,
                last_minute(0, 1, 1_000_000)
            ),
            None
        );
    }
}
