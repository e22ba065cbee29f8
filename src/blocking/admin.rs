//! The four endpoints under `/_matrix/client/v1/admin/rooms/{roomID}`, for server admins only.

use ruma_common::RoomId;
use serde_json::json;

use super::Blocking;
use crate::{
    homeserver::{Actor, Call},
    matrix::{Error, Result},
    wire::{self, Response},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdminCall {
    Info,
    SetBlocked,
    Delete,
    Status,
}

impl Blocking {
    pub async fn answer(&self, wanted: AdminCall, room: Option<&RoomId>, mut call: Call) -> Result<Response> {
        let credentials = call.credentials().await?;
        let admin = self.context.homeserver.require_admin(&credentials).await?;
        let room = room.ok_or_else(|| Error::invalid("That is not a room ID."))?;
        let body = match wanted {
            AdminCall::Info => self.info(admin.user(), room).await?,
            AdminCall::SetBlocked => {
                let blocked = call.flag("blocked", None).await?;
                json!({ "blocked": self.set_blocked(Actor::Caller(&credentials), admin.user(), room, blocked).await? })
            }
            AdminCall::Delete => {
                self.delete(admin.user(), room, call.flag("block", Some(false)).await?).await?;
                json!({ "room_id": room })
            }
            AdminCall::Status => json!(self.deletion_status(room).await?),
        };
        Ok(wire::ok(&body))
    }
}
