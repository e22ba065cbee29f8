//! What follows from a request that Synapse has accepted in a notice room: the tag changes, the
//! notice counts as read or answered, the staff are called, or one of them releases it.

use ruma_common::RoomId;

use super::{
    MESSAGE_TYPES, NoticeRoom, Notices, appeals::DELAY, leave::can_change_rule,
    paths::client_route, tasks::Task,
};
use crate::{
    endpoint::{Action, own_membership},
    homeserver::{Call, Credentials},
    json::Json,
    matrix::{Result, names::MEMBER, now_ms},
    wire::query::segment,
};

/// The message with which staff release a notice. Today's clients have no button for that.
pub const RELEASE_COMMAND: &str = "!release";
/// The reaction that does the same. Clients do not encrypt reactions, so it works in every room.
pub const RELEASE_KEY: &str = "🔓";

/// What a request in a notice room does, if Synapse accepts it.
pub enum Activity {
    Joins,
    Leaves,
    Reads,
    Writes,
    WritesReleaseCommand,
    ReactsWithReleaseKey,
}

/// Whether the request can carry a public read receipt. A private one is nobody else's business.
pub fn may_send_receipt(action: &Action, path: &str) -> bool {
    match action {
        Action::ReadMarkers => true,
        Action::Write => {
            matches!(client_route(path)[..], ["rooms", _, "receipt", kind, _] if segment(kind) == "m.read")
        }
        _ => false,
    }
}

async fn text_in_body(call: &mut Call, key: &str) -> Result<Option<String>> {
    let body = call.body().await?;
    let text = Json::parse(&body).ok().and_then(|body| body.text(key));
    Ok(text.map(String::from))
}

async fn has_release_key(call: &mut Call) -> Result<bool> {
    let body = call.body().await?;
    let relation = Json::parse(&body)
        .ok()
        .and_then(|body| body.get("m.relates_to"));
    let key = relation.and_then(|relation| relation.text("key"));
    // Some clients put a variation selector after every emoji.
    Ok(key.is_some_and(|key| key.trim_end_matches('\u{fe0f}') == RELEASE_KEY))
}

impl Notices {
    /// `None` for a request from which nothing follows.
    pub(super) async fn activity(
        &self,
        action: &Action,
        call: &mut Call,
    ) -> Result<Option<Activity>> {
        Ok(match action {
            Action::Join => Some(Activity::Joins),
            Action::Leave => Some(Activity::Leaves),
            Action::SetState { kind, .. }
                if kind == MEMBER && !call.has_argument(DELAY).await? =>
            {
                let caller = self
                    .context
                    .homeserver
                    .identify(&call.credentials().await?)
                    .await?;
                match own_membership(action, caller.user(), call)
                    .await?
                    .as_deref()
                {
                    Some("join") => Some(Activity::Joins),
                    Some(_) => Some(Activity::Leaves),
                    None => None,
                }
            }
            Action::Send { kind } if MESSAGE_TYPES.contains(&kind.as_str()) => {
                let body = text_in_body(call, "body").await?;
                let is_command = body.is_some_and(|body| body.trim() == RELEASE_COMMAND);
                if is_command && !call.has_argument(DELAY).await? {
                    Some(Activity::WritesReleaseCommand)
                } else {
                    Some(Activity::Writes)
                }
            }
            Action::Send { kind } if kind == "m.reaction" => {
                let is_command = has_release_key(call).await? && !call.has_argument(DELAY).await?;
                is_command.then_some(Activity::ReactsWithReleaseKey)
            }
            Action::ReadMarkers => text_in_body(call, "m.read").await?.map(|_| Activity::Reads),
            _ => may_send_receipt(action, call.uri().path()).then_some(Activity::Reads),
        })
    }

    /// Does what follows from an activity of the caller's. A client that gets an error from this
    /// repeats its request, which Synapse then takes for the same one.
    pub(super) async fn follow_up(
        &self,
        activity: Activity,
        room: &RoomId,
        credentials: &Credentials,
    ) -> Result<()> {
        let caller = self.context.homeserver.identify(credentials).await?;
        let user = caller.user();
        match activity {
            Activity::Joins => self.tag(room, credentials).await?,
            Activity::Leaves => {
                self.untag(room, credentials).await;
                let record = self.record(room.as_str()).unwrap_or_default();
                if record.recipient.as_deref() == Some(user) {
                    self.replace_wait(room, record.awaits, None).await;
                }
            }
            Activity::Reads => {
                if let Err(error) = self.note_read(room, user).await {
                    tracing::debug!(%room, %error, "a notice is not on record as read");
                }
            }
            Activity::WritesReleaseCommand | Activity::ReactsWithReleaseKey
                if can_change_rule(&*self.cached_power(room).await?, user) =>
            {
                self.context
                    .store
                    .audit(user, "notice.release", room.as_str())
                    .await?;
                self.allow_leaving(room, credentials).await?;
                self.note_single_release(room).await?;
            }
            Activity::ReactsWithReleaseKey => {}
            Activity::Writes | Activity::WritesReleaseCommand => {
                self.note_message(room, user).await?
            }
        }
        Ok(())
    }

    async fn note_read(&self, room: &RoomId, user: &str) -> Result<()> {
        let record = self.rooms.get(room.as_str());
        let is_unread = record.is_some_and(|record| record.read_at.is_none());
        if is_unread && self.is_recipient(room, user).await? {
            self.change_record(room, |record| record.read_at = Some(now_ms()))
                .await?;
        }
        Ok(())
    }

    /// A recipient's message begins a wait for a reply, and anyone else's ends it.
    async fn note_message(&self, room: &RoomId, user: &str) -> Result<()> {
        let Some(record) = self.rooms.get(room.as_str()) else {
            return Ok(());
        };
        if !self.is_recipient(room, user).await? {
            self.replace_wait(room, record.awaits, None).await;
            return Ok(());
        }
        if record.staff_called_at.is_none() && !self.staff().is_empty() {
            self.enqueue_task(&Task::CallStaff {
                room: room.to_owned(),
            })
            .await?;
        }
        match self.change_record(room, NoticeRoom::begin_wait).await {
            // A conversation that has begun goes on while the store is away.
            Err(error) if record.answered_at.is_some() => {
                tracing::warn!(%room, %error, "cannot store that a notice waits for a reply");
                Ok(())
            }
            outcome => outcome,
        }
    }
}
