//! The `m.server_notice` tag, by which today's clients file a notice apart from other rooms.

use ruma_common::RoomId;

use super::Notices;
use crate::{
    homeserver::Credentials,
    matrix::{Result, names::NOTICE_TYPE},
};

impl Notices {
    /// Files the room where today's clients keep server notices.
    pub(super) async fn tag(&self, room: &RoomId, credentials: &Credentials) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let member = homeserver.identify(credentials).await?;
        let is_sender = self
            .rooms
            .get(room.as_str())
            .is_some_and(|record| record.sender == member.user());
        if is_sender || member.is_guest {
            return Ok(());
        }
        // The tag has the stable type's name, and had it long before the proposal.
        homeserver
            .tag_room(credentials, member.user(), room, NOTICE_TYPE.stable)
            .await
    }
}
