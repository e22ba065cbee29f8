//! The detectors. Each is a pure function of its settings and of plain facts.

use serde::{Deserialize, Serialize};

use super::Settings;
use crate::sender_rules::Listing;

/// The detector that has fired on an event. The names are stored in verdicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Listed,
    Mentions,
    SpreadMentions,
    Repeats,
    Traffic,
    InviteFlood,
    NewAccounts,
    RoomMentions,
}

impl Reason {
    /// Every detector, each at the index that `as usize` gives.
    pub const ALL: [Self; 8] = [
        Self::Listed,
        Self::Mentions,
        Self::SpreadMentions,
        Self::Repeats,
        Self::Traffic,
        Self::InviteFlood,
        Self::NewAccounts,
        Self::RoomMentions,
    ];

    /// Its name in metrics, logs and commands.
    pub fn name(self) -> &'static str {
        match self {
            Self::Listed => "listed",
            Self::Mentions => "mentions",
            Self::SpreadMentions => "spread_mentions",
            Self::Repeats => "repeats",
            Self::Traffic => "traffic",
            Self::InviteFlood => "invite_flood",
            Self::NewAccounts => "new_accounts",
            Self::RoomMentions => "room_mentions",
        }
    }

    /// Its name for a reader.
    pub fn label(self) -> &'static str {
        match self {
            Self::Listed => "Listed sender",
            Self::Mentions => "Too many mentions",
            Self::SpreadMentions => "Spread mentions",
            Self::Repeats => "Repeats",
            Self::Traffic => "High traffic",
            Self::InviteFlood => "Invite flood",
            Self::NewAccounts => "Many new accounts",
            Self::RoomMentions => "Repeated @room",
        }
    }

    /// The detector that has this `name`.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| reason.name() == name)
    }
}

/// A detector that fires, with what it went by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Listed(Listing),
    OverLimit {
        reason: Reason,
        count: usize,
        limit: usize,
    },
}

impl Finding {
    /// The detector.
    pub fn reason(&self) -> Reason {
        match self {
            Self::Listed(_) => Reason::Listed,
            Self::OverLimit { reason, .. } => *reason,
        }
    }
}

/// What an event adds up to with those just before it. A count is zero if the event itself adds
/// nothing to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecentCounts {
    /// Distinct users that its sender has mentioned.
    pub mentioned: usize,
    /// Accounts that have just joined, and have posted its text and link.
    pub new_accounts: usize,
    /// Times that its sender has sent this message, in any rooms.
    pub repeats: usize,
    /// Uses of `@room` in its room, and by its sender elsewhere.
    pub room_mentions: usize,
    /// Events in its room.
    pub traffic: usize,
}

/// Whether a count is past a limit that is switched on.
pub fn over(limit: Option<usize>, count: usize) -> bool {
    limit.is_some_and(|limit| count > limit)
}

/// The first limit that a message is past. `mentions` is the count for this one event.
pub fn detect(settings: &Settings, mentions: usize, recent: RecentCounts) -> Option<Finding> {
    let check = |reason, limit: Option<usize>, count| {
        let limit = limit?;
        (count > limit).then_some(Finding::OverLimit {
            reason,
            count,
            limit,
        })
    };
    let findings = [
        check(Reason::Mentions, settings.max_mentions, mentions),
        check(
            Reason::SpreadMentions,
            settings.max_mentions_per_minute,
            recent.mentioned,
        ),
        check(
            Reason::NewAccounts,
            settings.max_new_accounts_per_link,
            recent.new_accounts,
        ),
        check(
            Reason::Repeats,
            settings.max_repeats_per_minute,
            recent.repeats,
        ),
        check(
            Reason::RoomMentions,
            settings.max_room_mentions_per_minute,
            recent.room_mentions,
        ),
        check(
            Reason::Traffic,
            settings.max_room_events_per_minute,
            recent.traffic,
        ),
    ];
    findings.into_iter().flatten().next()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(
        [mentioned, new_accounts, repeats, room_mentions, traffic]: [usize; 5],
    ) -> RecentCounts {
        RecentCounts {
            mentioned,
            new_accounts,
            repeats,
            room_mentions,
            traffic,
        }
    }

    #[test]
    fn each_detector_fires_just_past_its_limit() {
        let settings = Settings::example("[suppression]\nmax_room_events_per_minute = 300");
        for (mentions, recent, expected) in [
            (20, [60, 5, 5, 5, 300], None),
            (21, [21, 0, 1, 0, 1], Some(Reason::Mentions)),
            (1, [61, 0, 1, 0, 1], Some(Reason::SpreadMentions)),
            (0, [0, 6, 1, 0, 6], Some(Reason::NewAccounts)),
            (0, [0, 0, 6, 0, 6], Some(Reason::Repeats)),
            (0, [0, 0, 1, 6, 6], Some(Reason::RoomMentions)),
            (0, [0, 0, 1, 0, 301], Some(Reason::Traffic)),
        ] {
            let finding = detect(&settings, mentions, counts(recent));
            assert_eq!(finding.map(|it| it.reason()), expected, "{recent:?}");
        }
    }

    #[test]
    fn a_limit_of_zero_is_off() {
        let settings = Settings::example(
            "[suppression]\nmax_mentions = 0\nmax_mentions_per_minute = 0\nmax_repeats_per_minute = 0\n\
            max_new_accounts_per_link = 0\nmax_room_mentions_per_minute = 0",
        );
        assert_eq!(detect(&settings, 9999, counts([9999; 5])), None);
    }

    #[test]
    fn a_detector_has_one_name_and_one_index() {
        for (index, reason) in Reason::ALL.into_iter().enumerate() {
            assert_eq!(reason as usize, index);
            assert_eq!(serde_json::json!(reason), reason.name());
        }
    }
}
