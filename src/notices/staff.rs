//! The staff, who hear the answers to notices, and replies from the console or the command line.
//!
//! The service account does both. It first joins a notice that someone else has sent.

use ruma_common::{OwnedUserId, RoomId};
use serde_json::{Value, json};

use super::{
    Notices,
    activity::{RELEASE_COMMAND, RELEASE_KEY},
    appeals::SUSPENDED,
    recipients::is_plain_member,
    tasks::Task,
};
use crate::{
    homeserver::{Actor, patiently},
    matrix::{
        Power, Result, StateEvent,
        names::{CREATE, MEMBER, MESSAGE, POWER_LEVELS},
    },
    moderators::ServerModerators,
};

/// The level that the presets ask of anyone who sets the leave rule.
const STAFF_LEVEL: i64 = 100;
/// The key that marks a message as the sidecar's own words, and so as no reply.
const AUTOMATIC: &str = "org.astrocyte.automatic";

/// Whether the sidecar wrote this event by itself.
pub(super) fn is_automatic(event: &Value, service: &str) -> bool {
    event["sender"] == service && event["content"][AUTOMATIC] == true
}

impl Notices {
    /// The users in `notices.staff`, or without that key the server's moderators.
    pub fn staff(&self) -> Vec<OwnedUserId> {
        match &self.settings().staff {
            Some(staff) => staff.clone(),
            None => self.context.settings::<ServerModerators>().0.clone(),
        }
    }

    /// The staff who can hear this notice's answers: they have a working account on this server,
    /// and the notice is not addressed to them.
    async fn staff_for(&self, room: &RoomId) -> Result<Vec<String>> {
        let homeserver = &self.context.homeserver;
        let mut able = Vec::new();
        for user in self.staff() {
            let account = homeserver.account(Actor::Service, user.as_str()).await?;
            let is_active = account.is_some_and(|it| !it.deactivated && !it.suspended);
            if is_active && !self.is_recipient(room, user.as_str()).await? {
                able.push(user.into());
            }
        }
        Ok(able)
    }

    /// Whether any of the staff has yet to be brought into the room.
    pub(super) async fn needs_service_for_staff(&self, room: &RoomId) -> Result<bool> {
        for user in self.staff_for(room).await? {
            let is_wanted = match self.membership(room, &user).await?.as_deref() {
                None => true,
                Some("leave") => !self.has_staff(room).await?,
                Some(_) => false,
            };
            if is_wanted {
                return Ok(!self.has_service(room).await?);
            }
        }
        Ok(false)
    }

    async fn has_staff(&self, room: &RoomId) -> Result<bool> {
        for user in self.staff_for(room).await? {
            if self.membership(room, &user).await?.as_deref() == Some("join") {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn has_service(&self, room: &RoomId) -> Result<bool> {
        let service = self.context.homeserver.service_account().await?;
        Ok(self.membership(room, service.user()).await?.as_deref() == Some("join"))
    }

    /// Makes the service account a member with power, under the name that its own notices have.
    pub(super) async fn add_service(&self, room: &RoomId) -> Result<()> {
        if self.has_service(room).await? {
            return Ok(());
        }
        let homeserver = &self.context.homeserver;
        homeserver.join_with_power(room).await?;
        let service = homeserver.service_account().await?;
        let profile = self.service_profile(&service);
        patiently(|| homeserver.set_state(Actor::Service, room, MEMBER, service.user(), &profile))
            .await
    }

    /// Gives the staff power in a room that the service account is in, and joins them to it. One who
    /// has left is left alone while another is there. Returns those who are now in it.
    pub(super) async fn add_staff(&self, room: &RoomId) -> Result<Vec<String>> {
        let homeserver = &self.context.homeserver;
        let staff = self.staff_for(room).await?;
        self.empower(room, &staff).await?;
        let mut present = Vec::new();
        let is_attended = self.has_staff(room).await?;
        for user in staff {
            let outcome = match self.membership(room, &user).await?.as_deref() {
                Some("join") => Ok(()),
                Some("leave") if is_attended => continue,
                None | Some("invite" | "leave") => {
                    // They can hear the recipient even if this fails.
                    let _ = homeserver.stop_ignoring_service(&user).await;
                    homeserver.bring_in(room, &user).await
                }
                Some(_) => continue,
            };
            match outcome {
                Ok(()) => present.push(user),
                Err(error) if error.is_final() => {
                    tracing::warn!(%room, user, %error, "cannot bring one of the staff into a notice");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(present)
    }

    async fn empower(&self, room: &RoomId, staff: &[String]) -> Result<()> {
        let homeserver = &self.context.homeserver;
        let state = homeserver.state_of(room, &[CREATE, POWER_LEVELS]).await?;
        let Some(current) = StateEvent::find(&state, POWER_LEVELS) else {
            return Ok(());
        };
        let power = Power::of(&state);
        let service = homeserver.service_account().await?;
        let level = power.level(service.user()).min(STAFF_LEVEL);
        let mut levels = current.content.clone();
        for user in staff {
            if power.level(user) < level {
                levels["users"][user] = level.into();
            }
        }
        if levels != current.content {
            patiently(|| homeserver.set_state(Actor::Service, room, POWER_LEVELS, "", &levels))
                .await?;
            self.powers.invalidate(room).await;
        }
        Ok(())
    }

    /// Brings the staff in after an answer. The answer is older than their joins and so would not
    /// notify them, and a message that mentions them does. Returns whether any is in the room.
    pub(super) async fn call_staff(&self, room: &RoomId) -> Result<bool> {
        if !self.has_service(room).await? {
            return self.has_staff(room).await;
        }
        let homeserver = &self.context.homeserver;
        let staff = self.add_staff(room).await?;
        let service = homeserver.service_account().await?;
        let messages = homeserver.latest_events(room, &[MESSAGE], 100).await?;
        if staff.is_empty()
            || messages
                .iter()
                .any(|event| is_automatic(event, service.user()))
        {
            return Ok(!staff.is_empty());
        }
        for user in &staff {
            homeserver.wait_until_join_shows(room, user).await;
        }
        let mut body =
            String::from("The server's staff have been told of this answer, and will reply here.");
        body += &format!(" To allow leaving this room, they can react with {RELEASE_KEY}");
        if !homeserver.is_encrypted(room).await? {
            body += &format!(" or write {RELEASE_COMMAND}");
        }
        body.push('.');
        let content = json!({ "msgtype": "m.text", "body": body, "m.mentions": { "user_ids": staff }, AUTOMATIC: true });
        let transaction = format!("staff-{room}");
        patiently(|| homeserver.send_message(room, &transaction, &content)).await?;
        self.count_decision("staff_called");
        Ok(true)
    }

    /// Sends a message into a notice as the service account, and returns its event ID. `actor` is
    /// for the audit log.
    pub(super) async fn reply(
        &self,
        room: &RoomId,
        content: &Value,
        actor: &str,
        transaction: &str,
    ) -> Result<String> {
        let homeserver = &self.context.homeserver;
        self.context
            .store
            .audit(actor, "notice.reply", room.as_str())
            .await?;
        let state = homeserver
            .state_of(room, &[CREATE, POWER_LEVELS, MEMBER])
            .await?;
        let power = Power::of(&state);
        let service = homeserver.service_account().await?;
        for member in StateEvent::members(&state, &["join", "invite"]) {
            let user = &member.state_key;
            if is_plain_member(&power, user) && service.shares_server_with(user) {
                homeserver.stop_ignoring_service(user).await?;
            }
        }
        if let Err(error) = self.add_service(room).await {
            let is_sender_suspended = error.refusal().is_some_and(|it| it.errcode() == SUSPENDED);
            if !is_sender_suspended || !self.settings().appeals {
                return Err(error);
            }
            homeserver.check_can_act_as_users().await?;
            self.run_in_server(&Task::AddService {
                room: room.to_owned(),
            })
            .await?;
        }
        patiently(|| homeserver.send_message(room, transaction, content)).await
    }
}
