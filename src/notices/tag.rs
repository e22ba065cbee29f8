//! The `m.server_notice` tag, by which today's clients file a notice apart from other rooms.
//!
//! Only the user can set their tags. So the tag is set in their name when they are invited, with
//! their own credentials when they join, and at their next sync if they joined in some other way.

use std::sync::Arc;

use ruma_common::{OwnedRoomId, RoomId};

use super::Notices;
use crate::{
    homeserver::Credentials,
    matrix::{
        Result, StateEvent,
        names::{MEMBER, NOTICE_TYPE},
    },
    pipeline::SearchedReply,
    rewrite::Shape,
};

/// The tag has the stable room type's name, and had it long before the proposal.
const TAG: &str = NOTICE_TYPE.stable;

impl Notices {
    /// Tags the room for a recipient who has just been invited. Where the service account cannot
    /// act as them, the tag comes when they join.
    pub(super) async fn tag_on_invite(&self, room: &RoomId, user: &str) {
        let tag = async {
            let credentials = self.credentials_of(user).await?;
            self.context
                .homeserver
                .tag_room(&credentials, user, room, TAG)
                .await
        };
        if let Err(error) = tag.await {
            tracing::debug!(%room, %error, "a notice is not tagged yet");
        }
    }

    /// Tags the room for the caller, who has joined it, if they are a recipient, and notes the join.
    pub(super) async fn tag(&self, room: &RoomId, credentials: &Credentials) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let member = homeserver.identify(credentials).await?;
        if !member.is_guest && self.is_recipient(room, member.user()).await? {
            self.note_join(room).await;
            homeserver
                .tag_room(credentials, member.user(), room, TAG)
                .await?;
        }
        self.tags_checked
            .insert(format!("{room} {}", member.user()), ());
        Ok(())
    }

    /// Takes the tag off for the caller, who has left the room. The leave stands if this fails.
    pub(super) async fn untag(&self, room: &RoomId, credentials: &Credentials) {
        let homeserver = &self.context.homeserver;
        if let Ok(member) = homeserver.identify(credentials).await {
            self.tags_checked
                .invalidate(&format!("{room} {}", member.user()));
            let _ = homeserver
                .untag_room(credentials, member.user(), room, TAG)
                .await;
        }
    }

    /// Sees to the tags of the notices whose create event is in a sync, without holding the sync up.
    pub(super) fn tag_rooms_in(self: &Arc<Self>, reply: &SearchedReply<'_>) {
        if !matches!(reply.inspection.shape, Shape::Sync | Shape::SlidingSync) {
            return;
        }
        let mut rooms: Vec<OwnedRoomId> = Vec::new();
        for event in &reply.found.events {
            let is_from_invite = event.brought_by.is_some();
            if let Some(room) = &event.room
                && !is_from_invite
                && self.is_known_notice(room)
                && rooms.last() != Some(room)
            {
                rooms.push(room.clone());
            }
        }
        if rooms.is_empty() {
            return;
        }
        let notices = self.clone();
        let credentials = reply.inspection.viewer.credentials.clone();
        tokio::spawn(async move {
            for room in rooms {
                if let Err(error) = notices.tag_if_joined(&room, &credentials).await {
                    tracing::debug!(%room, %error, "a notice is not tagged yet");
                    return;
                }
            }
        });
    }

    async fn tag_if_joined(&self, room: &RoomId, credentials: &Credentials) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let viewer = homeserver.identify(credentials).await?;
        let record = self.rooms.get(room.as_str());
        let is_sender = record.is_some_and(|record| record.sender == viewer.user());
        if is_sender
            || self
                .tags_checked
                .contains_key(&format!("{room} {}", viewer.user()))
        {
            return Ok(());
        }
        let members = homeserver.state(room, Some(MEMBER)).await?;
        let is_joined =
            StateEvent::members(&members, &["join"]).any(|it| it.state_key == viewer.user());
        if is_joined {
            self.tag(room, credentials).await?;
        }
        Ok(())
    }
}
