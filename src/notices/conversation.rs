//! What staff do with single notices: find them, read them, reply and release. The caller decides
//! who may.

use ruma_common::{OwnedRoomId, RoomId};
use serde::Serialize;
use serde_json::Value;

use super::{
    MESSAGE_TYPES, NoticeRoom, Notices, Summary, markdown, release::Release, staff::is_automatic,
};
use crate::{
    homeserver::Actor,
    matrix::{Error, Result, displayed_text, unique_id},
    store::{Count, Cursor, List, Page},
};

/// The most messages of a notice that are read.
const MAX_MESSAGES: usize = 1000;

/// A genuine notice, as the store has it.
pub struct Notice {
    pub room_id: String,
    pub record: NoticeRoom,
}

/// Which notices a page shows.
#[derive(Clone, Copy)]
pub enum Selection<'a> {
    All,
    /// Those whose recipient waits for a reply.
    Waiting,
    /// Those that were made for this user.
    To(&'a str),
}

/// One message in a notice.
#[derive(Serialize)]
pub struct Message {
    pub at: i64,
    pub sender: String,
    pub body: Option<String>,
    pub encrypted: bool,
    /// Whether the sidecar wrote it by itself, so that it is no reply.
    pub automatic: bool,
    /// For a message that has no text to show, the reason.
    pub placeholder: Option<&'static str>,
    /// `body`, and unless the sidecar wrote it, whatever else a client would display.
    #[serde(skip)]
    displayed: Option<String>,
}

impl Message {
    fn of(event: &Value, service: &str) -> Self {
        let body = event["content"]["body"].as_str();
        let encrypted = event["type"] == "m.room.encrypted";
        let is_removed = event["content"].as_object().is_none_or(|it| it.is_empty());
        let displayed = match event["sender"] == service {
            true => body.map(str::to_owned).filter(|it| !it.trim().is_empty()),
            false => displayed_text(&event["content"]),
        };
        let placeholder = match displayed {
            _ if is_removed => Some("(removed)"),
            _ if encrypted => Some("(encrypted; a client of one of the staff can show it)"),
            Some(_) => None,
            _ => Some("(a message without text)"),
        };
        Self {
            at: event["origin_server_ts"].as_i64().unwrap_or_default(),
            sender: event["sender"].as_str().unwrap_or_default().to_owned(),
            body: body.map(str::to_owned),
            encrypted,
            automatic: is_automatic(event, service),
            placeholder,
            displayed,
        }
    }

    /// What to show for it.
    pub fn text(&self) -> &str {
        let text = self.placeholder.or(self.displayed.as_deref());
        text.unwrap_or_default()
    }
}

/// A notice with its newest messages, oldest first.
pub struct Conversation {
    pub summary: Summary,
    pub messages: Vec<Message>,
}

impl Notices {
    /// One page of notices, newest first. It comes from the store alone.
    pub async fn page(
        &self,
        selection: Selection<'_>,
        after: Option<&Cursor>,
    ) -> Result<Page<Notice>> {
        let (list, about) = match selection {
            Selection::All => (List::Notices, ""),
            Selection::Waiting => (List::WaitingNotices, ""),
            Selection::To(user) => (List::Notices, user),
        };
        let page = self.context.store.list_page(list, about, after).await?;
        Ok(page.map(|(room_id, record)| Notice { room_id, record }))
    }

    /// How many notices wait for a reply.
    pub async fn count_waiting(&self) -> Result<Count> {
        self.context.store.count_listed(List::WaitingNotices).await
    }

    /// The room with this ID, if it is a genuine notice.
    pub async fn find(&self, room: &str) -> Result<OwnedRoomId> {
        if let Ok(room) = RoomId::parse(room.trim())
            && self.is_genuine(&room, Actor::Service).await?
        {
            return Ok(room);
        }
        Err(Error::not_found("This room is not a server notice."))
    }

    /// Reads a notice from Synapse.
    pub async fn conversation(&self, room: &RoomId) -> Result<Conversation> {
        let homeserver = &self.context.homeserver;
        let summary = self.summary(room).await?;
        let events = match homeserver
            .latest_events(room, &MESSAGE_TYPES, MAX_MESSAGES)
            .await
        {
            // The room has been deleted.
            Err(error) if error.has_status(&[400, 404]) => Vec::new(),
            outcome => outcome?,
        };
        let service = homeserver.service_account().await?;
        let message = |event| Message::of(event, service.user());
        Ok(Conversation {
            summary,
            messages: events.iter().map(message).collect(),
        })
    }

    /// Replies in a notice as the service account, and returns the event's ID. `actor` is for the
    /// audit log.
    pub async fn write_reply(&self, room: &RoomId, markdown: &str, actor: &str) -> Result<String> {
        self.write_reply_once(room, markdown, actor, &unique_id())
            .await
    }

    /// As `write_reply`. Synapse takes calls with the same `transaction` for one.
    pub async fn write_reply_once(
        &self,
        room: &RoomId,
        markdown: &str,
        actor: &str,
        transaction: &str,
    ) -> Result<String> {
        let content = markdown::content(markdown)?;
        if self.have_recipients_left(room).await? {
            return Err(Error::invalid(
                "The recipient has left this notice, and would not see a reply. Send a new notice.",
            ));
        }
        let awaited = self.awaited(room);
        let event_id = self.reply(room, &content, actor, transaction).await?;
        self.replace_wait(room, awaited, None).await;
        Ok(event_id)
    }

    /// Lets the recipient of this one notice leave, and ends its wait for a reply.
    pub async fn release_one(&self, room: &RoomId, actor: &str) -> Result<Release> {
        let release = self.release(room, actor).await?;
        self.note_single_release(room).await?;
        Ok(release)
    }
}
