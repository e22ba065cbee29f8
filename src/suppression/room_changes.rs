//! Watches the requests that change a room's members or power levels, and keeps every replica's
//! copy of those current.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};

use super::{
    members::{MemberChange, Members},
    newcomers::{Join, Newcomers},
    power_levels::PowerLevels,
};
use crate::{
    context::Context,
    homeserver::{Call, Credentials},
    json::Json,
    matrix::{
        Result,
        names::{MEMBER, POWER_LEVELS},
    },
    store::Subscriber,
    wire::Response,
};

const TOPIC: &str = "room_change";
/// A longer display name is never matched, and would not fit in a message to the replicas.
const MAX_NAME: usize = 256;

/// A request that changes members or power levels if Synapse accepts it.
pub enum Change {
    /// The caller joins.
    Join(OwnedRoomId),
    /// An admin joins the user whom the body names.
    AdminJoin(OwnedRoomId),
    /// The caller asks to be invited.
    Knock(OwnedRoomId),
    /// The caller leaves.
    Leave(OwnedRoomId),
    /// A kick or a ban of the user whom the body names.
    Expel(OwnedRoomId),
    /// The body is the content of this user's member event.
    SetMember(OwnedRoomId, String),
    /// The body is a whole member event from another server.
    FederatedMember(OwnedRoomId),
    SetPowerLevels(OwnedRoomId),
    /// The body has this user's new display name.
    SetDisplayName(String),
}

/// A request that Synapse has accepted.
#[derive(Default)]
struct Accepted {
    body: Bytes,
    credentials: Credentials,
    /// The ID of the event that it made, if the reply was read for that.
    event: Option<String>,
}

/// What has changed, as the other replicas are told.
#[derive(Serialize, Deserialize)]
pub enum Update {
    LocalJoin {
        room: OwnedRoomId,
        user: String,
    },
    /// A user has joined by their own doing, here or on another server.
    Newcomer(Join),
    Knock {
        room: OwnedRoomId,
        user: String,
    },
    Member(MemberChange),
    /// The room's members may have changed, and only Synapse can say how.
    UnconfirmedMembers(OwnedRoomId),
    DisplayName {
        user: String,
        display_name: Option<String>,
    },
    PowerLevels(OwnedRoomId),
}

fn display_name(content: Json) -> Option<String> {
    content
        .text("displayname")
        .filter(|name| name.len() <= MAX_NAME)
        .map(Into::into)
}

impl Update {
    /// What a state event in a transaction changes, if anything.
    ///
    /// Synapse answers a transaction before it authorises its events. So only a user's own leave,
    /// which needs no permission, is believed.
    pub fn of_pdu(room: &RoomId, event: Json) -> Option<Self> {
        let update = Self::of_event(room, event)?;
        let Self::Member(change) = &update else {
            return Some(update);
        };
        let is_own = event.text("sender")? == change.user;
        let is_leave = event.get("content")?.text("membership")? == "leave";
        if is_own && is_leave {
            return Some(update);
        }
        Some(Self::UnconfirmedMembers(room.to_owned()))
    }

    /// What a whole state event changes, if Synapse has authorised it.
    fn of_event(room: &RoomId, event: Json) -> Option<Self> {
        let user = event.text("state_key")?;
        match &*event.text("type")? {
            MEMBER => Some(Self::of_member(room, &user, event.get("content")?)),
            POWER_LEVELS => Some(Self::PowerLevels(room.to_owned())),
            _ => None,
        }
    }

    fn of_member(room: &RoomId, user: &str, content: Json) -> Self {
        Self::Member(MemberChange {
            room: room.to_owned(),
            user: user.to_owned(),
            is_joined: content
                .text("membership")
                .is_some_and(|membership| membership == "join"),
            display_name: display_name(content),
        })
    }

    fn departure(room: OwnedRoomId, user: &str) -> Self {
        Self::Member(MemberChange {
            room,
            user: user.to_owned(),
            is_joined: false,
            display_name: None,
        })
    }
}

/// Passes changes on to `Members`, `PowerLevels` and `Newcomers`, here and on the other replicas.
pub struct RoomChanges {
    context: Arc<Context>,
    members: Arc<Members>,
    power_levels: Arc<PowerLevels>,
    newcomers: Arc<Newcomers>,
}

impl RoomChanges {
    /// Listens for the changes that other replicas see.
    pub fn new(
        context: &Arc<Context>,
        members: &Arc<Members>,
        power_levels: &Arc<PowerLevels>,
        newcomers: &Arc<Newcomers>,
    ) -> Arc<Self> {
        let changes = Arc::new(Self {
            context: context.clone(),
            members: members.clone(),
            power_levels: power_levels.clone(),
            newcomers: newcomers.clone(),
        });
        context.store.subscribe(TOPIC, changes.clone());
        changes
    }

    /// Forwards a request, and records its change if Synapse accepts it.
    pub async fn forward(self: &Arc<Self>, change: Change, mut call: Call) -> Result<Response> {
        let (body, credentials) = (
            call.body().await?,
            call.credentials().await.unwrap_or_default(),
        );
        let is_delayed = call.parameter("org.matrix.msc4140.delay").is_some();
        let homeserver = &self.context.homeserver;
        let mut event = None;
        let response = if matches!(change, Change::SetMember(..)) {
            let reply = homeserver.exchange(call).await?;
            event = reply
                .json()
                .ok()
                .and_then(|json| json.get("event_id")?.decode());
            reply.unedited()
        } else {
            homeserver.forward(call.into_request()).await?
        };
        if response.status().is_success() && !is_delayed {
            let request = Accepted {
                body,
                credentials,
                event,
            };
            self.record_in_background(change, request).await;
        }
        Ok(response)
    }

    /// Forwards a join by Synapse's admin API. Its path can name an alias, so the room is taken
    /// from the reply.
    pub async fn forward_admin_join(self: &Arc<Self>, mut call: Call) -> Result<Response> {
        let body = call.body().await?;
        let reply = self.context.homeserver.exchange(call).await?;
        let room = reply
            .json()
            .ok()
            .and_then(|json| json.get("room_id")?.decode());
        if reply.status().is_success()
            && let Some(room) = room
        {
            let request = Accepted {
                body,
                ..Accepted::default()
            };
            self.record_in_background(Change::AdminJoin(room), request)
                .await;
        }
        Ok(reply.unedited())
    }

    /// Records a change in the background, and waits for that no longer than `max_delay_ms`.
    async fn record_in_background(self: &Arc<Self>, change: Change, request: Accepted) {
        let changes = self.clone();
        let task = tokio::spawn(async move { changes.record(change, &request).await });
        let max_delay = self.context.settings::<super::Settings>().max_delay;
        let _ = tokio::time::timeout(max_delay, task).await;
    }

    async fn publish_local_join(&self, room: &RoomId, user: &str) {
        let (room, user) = (room.to_owned(), user.to_owned());
        self.publish(Update::LocalJoin { room, user }).await;
    }

    /// Notes that a user has joined, unless they are known to have been a member already.
    /// `unconfirmed_event` is as in `Join`.
    pub async fn publish_newcomer(
        &self,
        room: &RoomId,
        user: &str,
        unconfirmed_event: Option<String>,
    ) {
        let members = self
            .members
            .known(room)
            .filter(|_| unconfirmed_event.is_none());
        if members.is_some_and(|members| members.names.read().contains(user)) {
            return;
        }
        let (room, user) = (room.to_owned(), user.to_owned());
        self.publish(Update::Newcomer(Join {
            room,
            user,
            unconfirmed_event,
        }))
        .await;
    }

    async fn record(&self, change: Change, request: &Accepted) -> Option<()> {
        let (homeserver, credentials) = (&self.context.homeserver, &request.credentials);
        let body = Json::parse(&request.body).ok();
        let update = match change {
            Change::Join(room) => {
                let user = homeserver
                    .identify(credentials)
                    .await
                    .ok()?
                    .user()
                    .to_owned();
                self.publish_newcomer(&room, &user, None).await;
                self.publish_local_join(&room, &user).await;
                if !self.may_have_member_list(&room) {
                    return None;
                }
                // Synapse has filled in the display name.
                let content = homeserver
                    .member_content(credentials, &room, &user)
                    .await
                    .ok()?;
                Update::of_member(&room, &user, Json::parse(&content).ok()?)
            }
            Change::AdminJoin(room) => {
                let user = body?.text("user_id")?.into_owned();
                self.publish_local_join(&room, &user).await;
                // The display name comes with the next read.
                self.publish(Update::UnconfirmedMembers(room.clone())).await;
                Update::Member(MemberChange {
                    room,
                    user,
                    is_joined: true,
                    display_name: None,
                })
            }
            Change::Knock(room) => {
                let caller = homeserver.identify(credentials).await.ok()?;
                let user = caller.user().to_owned();
                Update::Knock { room, user }
            }
            Change::Leave(room) if !self.may_have_member_list(&room) => return None,
            Change::Leave(room) => {
                Update::departure(room, homeserver.identify(credentials).await.ok()?.user())
            }
            Change::Expel(room) => Update::departure(room, &body?.text("user_id")?),
            Change::SetMember(room, user) => {
                if body?.text("membership")? == "join" {
                    self.publish_newcomer(&room, &user, request.event.clone())
                        .await;
                    self.publish_local_join(&room, &user).await;
                }
                Update::of_member(&room, &user, body?)
            }
            Change::FederatedMember(room) => {
                let update = Update::of_event(&room, body?)?;
                if let Update::Member(change) = &update
                    && change.is_joined
                {
                    self.publish_newcomer(&room, &change.user, None).await;
                }
                update
            }
            Change::SetPowerLevels(room) => Update::PowerLevels(room),
            Change::SetDisplayName(user) => Update::DisplayName {
                user,
                display_name: body.and_then(display_name),
            },
        };
        self.publish(update).await;
        Some(())
    }

    fn may_have_member_list(&self, room: &RoomId) -> bool {
        self.context.store.has_replicas() || self.members.has_list_of(room)
    }

    /// Records a change that Synapse has accepted, and tells the other replicas.
    pub async fn publish(&self, update: Update) {
        self.apply(&update).await;
        if self.context.store.has_replicas() {
            let _ = self
                .context
                .store
                .tell_replicas(TOPIC, &serde_json::json!(update).to_string())
                .await;
        }
    }

    async fn apply(&self, update: &Update) {
        match update {
            Update::LocalJoin { room, user } => self.members.note_join(room, user),
            Update::Newcomer(join) => self.newcomers.note(join).await,
            Update::Knock { room, user } => self.newcomers.note_knock(room, user),
            Update::Member(change) => self.members.change(change),
            Update::UnconfirmedMembers(room) => self.members.note_unconfirmed_change(room),
            Update::DisplayName { user, display_name } => {
                self.members.rename(user, display_name.as_deref())
            }
            Update::PowerLevels(room) => self.power_levels.forget(room).await,
        }
    }
}

impl Subscriber for RoomChanges {
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if let Ok(update) = serde_json::from_str(payload) {
                self.apply(&update).await;
            }
            Ok(())
        })
    }
}
