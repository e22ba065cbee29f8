//! For whom a message is a repeat. That depends on what each recipient has been sent, so that
//! nobody's first copy is silenced. The functions here are pure, and `recipients` feeds them.

mod recipients;

use std::time::Instant;

use foldhash::HashMap;

/// The most users that one verdict singles out. For any others the message rings.
const MAX_SILENCED: usize = 1000;

/// The recipients for whom an event is spam.
#[derive(Debug, PartialEq)]
pub enum Audience {
    AllExcept(Vec<String>),
    Only(Vec<String>),
}

/// The earlier copies of a message in one room.
pub struct CopiesInRoom {
    /// When each arrived, oldest first.
    pub times: Vec<Instant>,
    /// When the local users joined who are new there.
    pub recent_joins: HashMap<String, Instant>,
}

impl CopiesInRoom {
    /// How many of them a member of the room has been sent.
    pub fn sent_to(&self, member: &str) -> usize {
        let joined_at = self.recent_joins.get(member);
        self.times
            .iter()
            .filter(|time| joined_at.is_none_or(|joined_at| joined_at < *time))
            .count()
    }

    /// Who has had `limit` copies from this room alone. It is `None` if nobody can have.
    pub fn audience(&self, limit: usize) -> Option<Audience> {
        if self.times.len() < limit {
            return None;
        }
        let newcomers = self
            .recent_joins
            .keys()
            .filter(|user| self.sent_to(user) < limit);
        Some(Audience::AllExcept(newcomers.cloned().collect()))
    }
}

/// The recipients who have had `limit` copies over several rooms. Each room comes with the test of
/// whether a user is in it.
pub fn audience_over_rooms(
    recipients: Vec<String>,
    rooms: &[(&CopiesInRoom, impl Fn(&str) -> bool)],
    limit: usize,
) -> Audience {
    let copies_sent_to = |user: &str| -> usize {
        let shared = rooms.iter().filter(|(_, has_member)| has_member(user));
        shared.map(|(copies, _)| copies.sent_to(user)).sum()
    };
    let silenced = recipients
        .into_iter()
        .filter(|user| copies_sent_to(user) >= limit);
    Audience::Only(silenced.take(MAX_SILENCED).collect())
}

impl Audience {
    /// Lets the event ring for these users.
    pub fn spare(&mut self, users: Vec<String>) {
        match self {
            Self::AllExcept(spared) => spared.extend(users),
            Self::Only(silenced) => silenced.retain(|user| !users.contains(user)),
        }
    }

    /// Whether the event is spam for no recipient at all.
    pub fn is_nobody(&self) -> bool {
        matches!(self, Self::Only(silenced) if silenced.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn copies(start: Instant, seconds: &[u64], joins: &[(&str, u64)]) -> CopiesInRoom {
        let at = |second: &u64| start + Duration::from_secs(*second);
        CopiesInRoom {
            times: seconds.iter().map(at).collect(),
            recent_joins: joins
                .iter()
                .map(|(user, second)| (user.to_string(), at(second)))
                .collect(),
        }
    }

    #[test]
    fn a_newcomer_has_been_sent_only_what_came_after_their_join() {
        let room = copies(Instant::now(), &[2, 4, 6], &[("@early", 3), ("@late", 5)]);
        assert_eq!(
            room.audience(2),
            Some(Audience::AllExcept(vec!["@late".into()]))
        );
        assert_eq!(room.audience(4), None);
    }

    #[test]
    fn copies_add_up_over_the_rooms_that_a_recipient_is_in() {
        let start = Instant::now();
        let (one, two) = (
            copies(start, &[1], &[]),
            copies(start, &[2], &[("@late", 3)]),
        );
        let members = |users: &'static [&str]| move |user: &str| users.contains(&user);
        let rooms = [
            (&one, members(&["@both", "@one", "@late"])),
            (&two, members(&["@both", "@late"])),
        ];
        let recipients = ["@both", "@one", "@late", "@neither"]
            .map(String::from)
            .into();
        assert_eq!(
            audience_over_rooms(recipients, &rooms, 2),
            Audience::Only(vec!["@both".into()])
        );
    }
}
