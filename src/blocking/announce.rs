//! The notice that tells a room's local members of its block or deletion, when an admin asks for one.

use std::{collections::BTreeSet, time::Duration};

use ruma_common::RoomId;

use super::{Blocking, key, optional};
use crate::{
    matrix::{Result, now_ms},
    notifier::Announcement,
};

/// The longest that a notice waits for its room's name.
const NAME_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_NAME_CHARACTERS: usize = 60;
const MAX_ID_BYTES: usize = 255;

/// Who is to be told about a room, and what they know it as. It is read before the block or the
/// deletion, since a deletion takes both away.
pub struct Audience {
    members: BTreeSet<String>,
    name: Option<String>,
    read_at: i64,
}

/// The letters and digits of a room's name. An abuser may have chosen it, and must not get a link or a
/// line of their own into an official notice.
fn plain_words(name: &str) -> String {
    let words = name.split(|character: char| !character.is_alphanumeric());
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    words.join(" ").chars().take(MAX_NAME_CHARACTERS).collect()
}

/// The start of the notice's first sentence.
fn describe(room: &str, name: Option<&str>) -> String {
    let name = name.map(plain_words).filter(|name| !name.is_empty());
    let is_id_character = |byte: u8| byte.is_ascii_alphanumeric() || b"!:._-".contains(&byte);
    let is_plain_id = room.len() <= MAX_ID_BYTES && room.bytes().all(is_id_character);
    match (name, is_plain_id) {
        (Some(name), true) => format!("The room \"{name}\" ({room})"),
        (Some(name), false) => format!("The room \"{name}\""),
        (None, true) => format!("The room {room}"),
        (None, false) => "One of your rooms".to_owned(),
    }
}

impl Blocking {
    /// Reads the room's joined local members and its name.
    pub async fn audience(&self, room: &RoomId) -> Result<Audience> {
        let names = optional(NAME_TIMEOUT, self.context.homeserver.room_names(room));
        let (members, names) = tokio::join!(self.local_joined_members(room), names);
        Ok(Audience {
            members: members?,
            name: names.and_then(|names| names.name.or(names.alias)),
            read_at: now_ms(),
        })
    }

    /// Has a notice about the room's deletion, or else its block, sent to `audience`. Asking again
    /// sends nothing more, unless the reason has changed.
    pub async fn announce(&self, actor: &str, room: &RoomId, audience: Audience) -> Result<()> {
        let subject = describe(room.as_str(), audience.name.as_deref());
        let key = key(room.as_str());
        // A quick deletion may have finished since the members were read.
        let deletion = self.running_deletion(room.as_str()).or_else(|| {
            let deletion = self.deletions.get(&key)?;
            (deletion.started_at >= audience.read_at).then_some(deletion)
        });
        let of_deletion = deletion.as_ref().and_then(|it| it.reason.as_ref()?.text());
        let reason = of_deletion.map(str::to_owned);
        let reason = reason
            .or_else(|| self.reason(room.as_str()))
            .unwrap_or_default();
        let (since, title, outcome) = match (deletion, self.blocks.get(&key)) {
            (Some(deletion), _) => (
                deletion.started_at,
                "A room has been deleted",
                "has been deleted from this server, so you are no longer in it.",
            ),
            (None, Some(block)) => (
                block.seen_at,
                "A room has been blocked",
                "has been blocked on this server. You can leave it, but not read or write in it.",
            ),
            (None, None) => return Ok(()),
        };
        let mut text = format!("{subject} {outcome}");
        if !reason.is_empty() {
            text += &format!("\n\nReason: {reason}");
        }
        let announcement = Announcement {
            id: format!("{title} {since} {room} {reason}"),
            recipients: audience.members.into_iter().collect(),
            title: title.to_owned(),
            text,
            actor: actor.to_owned(),
        };
        self.context.notifier.announce(announcement).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rooms_name_and_id_cannot_put_a_link_or_a_line_into_the_notice() {
        let name = "Café\"\n\nLog in at https://evil.example/ @room";
        assert_eq!(
            describe("!a:x", Some(name)),
            "The room \"Café Log in at https evil example room\" (!a:x)"
        );
        assert_eq!(describe("!a:x", Some("🎉")), "The room !a:x");
        assert_eq!(describe("!see https://evil:x", None), "One of your rooms");
    }
}
