//! One recipient's notice in a broadcast. Each step can be repeated after a kill.
//!
//! Only a message that is sent after its reader has joined is unread and gives a push. So with
//! `notices.auto_join` the message comes last, and without it the invite does.

use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{
    Broadcast, Notices, Preset,
    appeals::SUSPENDED,
    create::{Encryption, expand},
    staff::is_automatic,
    tasks::Task,
};
use crate::{
    homeserver::{Account, Actor, Creation, Identity, SERVICE_NAME},
    matrix::{
        Error, Result, digest,
        names::{LEAVE_RULES, MEMBER, MESSAGE},
        now_ms,
    },
    store::Job,
};

/// How the delivery to one recipient ended.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "result")]
pub enum Outcome {
    Sent {
        room_id: String,
        /// Whether the invite was accepted for them.
        #[serde(default)]
        joined: bool,
        /// Whether Synapse turned encryption on in the room.
        #[serde(default)]
        encrypted: bool,
        /// Whether it is encrypted and takes answers, and none of the staff could be brought in.
        #[serde(default)]
        lacks_staff: bool,
        /// What keeps them from reading or answering it for now, if anything does.
        #[serde(default)]
        note: Option<String>,
    },
    Failed {
        error: String,
    },
}

/// The stored progress of one recipient's notice.
#[derive(Default, Serialize, Deserialize)]
pub struct Delivery {
    pub(super) creation: Creation,
    pub(super) outcome: Option<Outcome>,
}

/// Whether an earlier attempt may have taken some of the steps.
#[derive(Clone, Copy, PartialEq)]
enum Attempt {
    First,
    Repeated,
}

impl Notices {
    /// Sends one recipient their notice. Progress is stored under `key`.
    pub(super) async fn deliver(
        &self,
        job: &Job<Broadcast>,
        user: &str,
        key: &str,
        delivery: &mut Delivery,
    ) -> Result<Outcome> {
        let homeserver = &self.context.homeserver;
        let broadcast = &job.payload;
        let account = homeserver.account(Actor::Service, user).await?;
        let Some(account) = account.filter(|account| !account.deactivated) else {
            return Err(Error::not_found(
                "The user has no active account on this server.",
            ));
        };
        homeserver.stop_ignoring_service(user).await?;

        let attempt = match delivery.creation.room() {
            Some(_) => Attempt::Repeated,
            None => Attempt::First,
        };
        let room = self.make_room(broadcast, key, delivery).await?;
        let service = homeserver.service_account().await?;
        self.record_genuine(&room, service.user(), Some(user.to_owned()))
            .await?;
        self.change_record(&room, |record| {
            record.broadcast = Some(job.id.clone());
            if broadcast.leavable {
                record.released_at.get_or_insert_with(now_ms);
            }
        })
        .await?;
        if let Some(delay_ms) = broadcast.release_after_ms {
            self.release_after(&room, delay_ms).await?;
        }
        // Clients encrypt only for those who are in the room, so staff who came later could not read.
        let encrypted = homeserver.is_encrypted(&room).await?;
        let mut lacks_staff = false;
        if encrypted && broadcast.preset == Preset::Replyable {
            lacks_staff = self.add_staff(&room).await?.is_empty();
        }

        let mut note = self.obstacle(&account).map(str::to_owned);
        let mut joined = false;
        if self.settings().auto_join {
            homeserver.invite_once(&room, user, false).await?;
            self.tag_on_invite(&room, user).await;
            match self.accept_for(&room, &account, attempt).await {
                Ok(is_in) => joined = is_in,
                Err(error) if error.is_final() => {
                    note = Some(format!(
                        "the invite could not be accepted for them: {error}"
                    ))
                }
                Err(error) => return Err(error),
            }
            if joined {
                self.note_join(&room).await;
                homeserver.wait_until_join_shows(&room, user).await;
            }
            let sent = self.send_message(&room, &broadcast.content, attempt).await;
            if sent.as_ref().is_err_and(Error::is_final) {
                // Nobody is to be kept in an empty room.
                self.release(&room, service.user()).await?;
            }
            sent?;
        } else {
            self.send_message(&room, &broadcast.content, attempt)
                .await?;
            homeserver.invite_once(&room, user, true).await?;
            self.tag_on_invite(&room, user).await;
        }
        Ok(Outcome::Sent {
            room_id: room.into(),
            joined,
            encrypted,
            lacks_staff,
            note,
        })
    }

    fn obstacle(&self, account: &Account) -> Option<&'static str> {
        if account.locked {
            return Some("they are locked, and cannot read it until that ends");
        }
        if account.suspended && !self.settings().appeals {
            return Some("they are suspended, and cannot read it while `notices.appeals` is off");
        }
        if account.shadow_banned {
            return Some("they are shadow-banned, so Synapse drops their answers");
        }
        None
    }

    /// The content of the service account's member event in a notice. Its own profile is left
    /// alone, since a change there would be sent into every room that it is in.
    pub(super) fn service_profile(&self, service: &Identity) -> Value {
        let settings = self.settings();
        let default_name = || format!("{SERVICE_NAME} ({})", service.user_id.server_name());
        let name = settings.display_name.clone().unwrap_or_else(default_name);
        let mut profile = json!({ "membership": "join", "displayname": name });
        if let Some(avatar) = &settings.avatar_url {
            profile["avatar_url"] = avatar.as_str().into();
        }
        profile
    }

    async fn room_request(&self, broadcast: &Broadcast) -> Result<Value> {
        let settings = self.settings();
        let service = self.context.homeserver.service_account().await?;
        let profile = self.service_profile(&service);
        let mut state =
            vec![json!({ "type": MEMBER, "state_key": service.user(), "content": profile })];
        if let Some(avatar) = &settings.avatar_url {
            state.push(
                json!({ "type": "m.room.avatar", "state_key": "", "content": { "url": avatar } }),
            );
        }
        if broadcast.leavable {
            let kind = LEAVE_RULES.written(settings.naming);
            state.push(
                json!({ "type": kind, "state_key": "", "content": { "leave_rule": "allow" } }),
            );
        }
        let mut request = Map::new();
        request.insert("initial_state".into(), state.into());
        if let Some(name) = &broadcast.name {
            request.insert("name".into(), name.as_str().into());
        }
        // The sidecar holds no keys, and has to be able to show the replies.
        expand(
            request,
            broadcast.preset,
            Encryption::LeftToSynapse,
            &settings,
        )
    }

    async fn make_room(
        &self,
        broadcast: &Broadcast,
        key: &str,
        delivery: &mut Delivery,
    ) -> Result<OwnedRoomId> {
        let request = self.room_request(broadcast).await?;
        let earlier = delivery.creation.clone();
        if earlier.room().is_none() {
            delivery.creation = Creation::TriedAt(now_ms());
            self.deliveries.put(key, delivery).await?;
        }
        let is_accounted_for = |room: &RoomId| {
            let record = self.rooms.get(room.as_str());
            record.is_some_and(|record| record.recipient.is_some())
        };
        let homeserver = &self.context.homeserver;
        let room = homeserver
            .create_room_once(&digest([key]), request, &earlier, is_accounted_for)
            .await?;
        delivery.creation = Creation::Made(room.clone());
        self.deliveries.put(key, delivery).await?;
        Ok(room)
    }

    /// Accepts the invite for the recipient, and says whether they are now in the room. Synapse asks
    /// for the consent of the admin who does this, and not for the user's.
    async fn accept_for(&self, room: &RoomId, account: &Account, attempt: Attempt) -> Result<bool> {
        let user = &account.name;
        if attempt == Attempt::Repeated {
            let membership = self.membership(room, user).await?;
            if membership.as_deref() != Some("invite") {
                return Ok(membership.as_deref() == Some("join"));
            }
        }
        if !account.suspended {
            let Err(error) = self.context.homeserver.bring_in(room, user).await else {
                return Ok(true);
            };
            // The user, or Synapse's `auto_accept_invites`, may have been quicker.
            if self.membership(room, user).await?.as_deref() == Some("join") {
                return Ok(true);
            }
            // The account may have been read while an appeal had its suspension lifted.
            let is_suspended = error.refusal().is_some_and(|it| it.errcode() == SUSPENDED);
            if !is_suspended || !self.settings().appeals {
                return Err(error);
            }
        }
        if self.settings().appeals {
            self.context.homeserver.check_can_act_as_users().await?;
            let task = Task::Accept {
                room: room.to_owned(),
                user: user.clone(),
            };
            self.run_in_server(&task).await?;
        }
        Ok(self.membership(room, user).await?.as_deref() == Some("join"))
    }

    async fn send_message(&self, room: &RoomId, content: &Value, attempt: Attempt) -> Result<()> {
        let homeserver = &self.context.homeserver;
        // The recipient may have written first, so not every message is the notice.
        if attempt == Attempt::Repeated {
            let service = homeserver.service_account().await?;
            let is_notice = |event: &Value| {
                event["sender"] == service.user() && !is_automatic(event, service.user())
            };
            let messages = homeserver.latest_events(room, &[MESSAGE], 1000).await?;
            if messages.iter().any(is_notice) {
                return Ok(());
            }
        }
        homeserver.send_opening_message(room, content, false).await
    }
}
