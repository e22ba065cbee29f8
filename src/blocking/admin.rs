//! The four endpoints under `/_matrix/client/v1/admin/rooms/{roomID}`, for server admins only.

use http::Method;
use ruma_common::RoomId;
use serde_json::json;

use super::{Audience, BlockChange, Blocking, DeleteOptions, Reason};
use crate::{
    endpoint::{Endpoint, Route},
    homeserver::{Actor, Call},
    matrix::{Error, Result},
    wire::{self, Response},
};

const PREFIXES: &[&str] = &[
    "/_matrix/client/v1/admin/",
    "/_matrix/client/unstable/uk.timedout.msc4390/admin/",
];
const LABEL: &str = "room_admin";

/// The routes that the feature adds. The proposal gives two paths for the status.
pub static ROUTES: [Route; 5] = [
    Route::new(&[Method::GET], PREFIXES, "rooms/{room}", LABEL),
    Route::new(&[Method::DELETE], PREFIXES, "rooms/{room}", LABEL),
    Route::new(&[Method::PUT], PREFIXES, "rooms/{room}/blocked", LABEL),
    Route::new(&[Method::GET], PREFIXES, "rooms/{room}/status", LABEL),
    Route::new(
        &[Method::GET],
        PREFIXES,
        "rooms/{room}/delete/status",
        LABEL,
    ),
];

/// What an admin asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdminCall {
    Info,
    SetBlocked,
    Delete,
    Status,
}

impl AdminCall {
    /// The call that a request makes, or `None` for a request to any other route.
    pub fn of(endpoint: &Endpoint) -> Option<Self> {
        let [info, delete, blocked, status, delete_status] = &ROUTES;
        let calls = [
            (info, Self::Info),
            (delete, Self::Delete),
            (blocked, Self::SetBlocked),
            (status, Self::Status),
            (delete_status, Self::Status),
        ];
        calls
            .into_iter()
            .find_map(|(route, call)| endpoint.is(route).then_some(call))
    }
}

impl Blocking {
    /// Serves one of the routes.
    pub(super) async fn answer_admin(
        &self,
        wanted: AdminCall,
        room: Option<&RoomId>,
        mut call: Call,
    ) -> Result<Response> {
        let credentials = call.credentials().await?;
        let admin = self.context.homeserver.require_admin(&credentials).await?;
        let room = room.ok_or_else(|| Error::invalid("That is not a room ID."))?;
        let body = match wanted {
            AdminCall::Info => self.info(admin.user(), room).await?,
            AdminCall::SetBlocked => {
                let change = if call.flag("blocked", None).await? {
                    BlockChange::Block(Reason::of(&mut call).await?)
                } else {
                    BlockChange::Unblock
                };
                let actor = Actor::Caller(&credentials);
                let is_block = matches!(change, BlockChange::Block(_));
                let audience = if is_block {
                    self.audience_if_asked(room, &mut call).await?
                } else {
                    None
                };
                let blocked = self.set_blocked(actor, admin.user(), room, change).await?;
                if let Some(audience) = audience {
                    self.announce(admin.user(), room, audience).await?;
                }
                json!({ "blocked": blocked })
            }
            AdminCall::Delete => {
                let options = DeleteOptions {
                    block: call.flag("block", Some(false)).await?,
                    reason: Reason::of(&mut call).await?,
                };
                let audience = self.audience_if_asked(room, &mut call).await?;
                self.delete(admin.user(), room, &options).await?;
                if let Some(audience) = audience {
                    self.announce(admin.user(), room, audience).await?;
                }
                json!({ "room_id": room })
            }
            AdminCall::Status => json!(self.deletion_status(room).await?),
        };
        Ok(wire::ok(&body))
    }

    /// Who is to get a notice, if the request's body has `"notify": true`.
    async fn audience_if_asked(&self, room: &RoomId, call: &mut Call) -> Result<Option<Audience>> {
        if !call.flag("notify", Some(false)).await? {
            return Ok(None);
        }
        self.audience(room).await.map(Some)
    }
}
