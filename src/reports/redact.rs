//! Redacts a reported event. Only a member of its room can: its sender, or someone with power there.
//! Synapse's admin API has no call for one event, but the sidecar can act as any local user.

use std::cmp::Reverse;

use ruma_common::RoomId;
use serde_json::Value;

use super::{Entry, Kind, Reports, is_refusal_of_content};
use crate::{
    homeserver::{Actor, Credentials},
    json::Json,
    matrix::{
        Error, Power, Result,
        names::{CREATE, MEMBER, POWER_LEVELS},
        now_ms,
    },
};

const MAX_REASON_BYTES: usize = 1000;
/// How many of a room's most powerful local members are tried.
const MAX_MODERATORS_TRIED: usize = 3;
const NO_POWER: &str =
    "You have no power to redact in that room. Ask one of its moderators, or a server admin.";

/// What the redaction of an event would do.
#[derive(Clone, Copy, PartialEq)]
pub enum Redaction {
    RemovesMessage,
    /// It takes away this, which is only shown.
    Clears(&'static str),
    /// The event is state that can decide who may do what. Without its content, a room's power
    /// levels or list of servers can lock everyone out.
    CouldBreakRoom,
}

impl Redaction {
    /// Goes by the event's type and state key.
    pub fn of(event: &Value) -> Self {
        if !event["state_key"].is_string() {
            return Self::RemovesMessage;
        }
        match event["type"].as_str().unwrap_or_default() {
            "m.room.name" => Self::Clears("the room's name"),
            "m.room.topic" => Self::Clears("the room's topic"),
            "m.room.avatar" => Self::Clears("the room's avatar"),
            MEMBER => Self::Clears("the member's name and avatar in the room, and any reason"),
            _ => Self::CouldBreakRoom,
        }
    }

    /// What it takes away from the room's state, if it is allowed and takes anything.
    pub fn cleared(self) -> Option<&'static str> {
        match self {
            Self::Clears(what) => Some(what),
            _ => None,
        }
    }
}

/// Whose power may be used for a redaction.
#[derive(Clone, Copy, PartialEq)]
pub enum Redactor {
    OwnAccount,
    /// Failing that, the event's sender or a moderator of the room. This is for admins.
    AnyLocalAccount,
}

impl Reports {
    /// Redacts the reported event, and returns the account that the room will show as having done so.
    /// `credentials` are those of `actor`. The report keeps its copy of the event.
    pub async fn redact(
        &self,
        entry: &Entry,
        reason: &str,
        actor: &str,
        credentials: &Credentials,
        redactor: Redactor,
    ) -> Result<String> {
        let mut entry = entry.clone();
        self.index_if_old(&mut entry).await?;
        let (Kind::Event, Some(room)) = (entry.report.kind, &entry.report.seen_in) else {
            return Err(Error::invalid("This report names no event to redact."));
        };
        let reason = reason.trim();
        if reason.len() > MAX_REASON_BYTES {
            return Err(Error::invalid(format!(
                "The reason can have at most {MAX_REASON_BYTES} bytes. Shorten it."
            )));
        }
        if self.redaction_of(&entry, room).await? == Redaction::CouldBreakRoom {
            return Err(Error::forbidden(
                "This event is one of the room's settings, and redacting it could break the room for \
                good. Nothing was done. Change the setting in a Matrix client, or block the room.",
            ));
        }
        self.audit(actor, "report.redact", &entry).await?;
        let homeserver = &self.context.homeserver;
        let event = &entry.report.entity;
        let attempt = if self.is_shadow_banned(actor).await? {
            Err(Error::forbidden(NO_POWER))
        } else {
            homeserver.redact(credentials, room, event, reason).await
        };
        let account = match attempt {
            Ok(()) => actor.to_owned(),
            Err(error) if !error.is_final() => return Err(error),
            Err(_) if redactor == Redactor::AnyLocalAccount => {
                self.redact_as_another(&entry, room, reason, actor).await?
            }
            // Synapse's own words say what is wrong with the account, such as missing consent.
            Err(error) if !is_refusal_of_content(&error) => return Err(error),
            Err(_) => return Err(Error::forbidden(NO_POWER)),
        };
        self.change(&entry.id, |report| report.redacted_at = Some(now_ms()))
            .await?;
        Ok(account)
    }

    /// Goes by the copy of the reported event. Where none is kept, Synapse is asked.
    async fn redaction_of(&self, entry: &Entry, room: &RoomId) -> Result<Redaction> {
        let evidence = self.evidence_of(&entry.id).await?;
        if let Some(event) = evidence.and_then(|evidence| evidence.event()) {
            return Ok(Redaction::of(&event));
        }
        let reply = match self
            .context
            .homeserver
            .any_event(room, &entry.report.entity)
            .await
        {
            Err(error) if error.has_status(&[403, 404]) => {
                return Err(Error::not_found(
                    "This server no longer has the reported event.",
                ));
            }
            outcome => outcome?,
        };
        let event = Json::parse(&reply)?
            .get("event")
            .ok_or(crate::json::Malformed)?;
        Ok(Redaction::of(&event.to_value()))
    }

    /// Synapse tells such a user that their redaction has worked, and drops it.
    async fn is_shadow_banned(&self, user: &str) -> Result<bool> {
        let homeserver = &self.context.homeserver;
        let account = homeserver.account(Actor::Service, user).await?;
        Ok(account.is_some_and(|account| account.shadow_banned))
    }

    async fn redact_as_another(
        &self,
        entry: &Entry,
        room: &RoomId,
        reason: &str,
        actor: &str,
    ) -> Result<String> {
        let homeserver = &self.context.homeserver;
        for user in self.able_members(room, entry.report.subject()).await? {
            // An application service's own user can have no account, and nothing can act as it.
            let account = homeserver.account(Actor::Service, &user).await?;
            if user == actor || account.is_none_or(|account| account.shadow_banned) {
                continue;
            }
            let credentials = homeserver.act_as(&user).await?;
            let store = &self.context.store;
            store.audit(actor, "report.redact_as", &user).await?;
            let event = &entry.report.entity;
            match homeserver.redact(&credentials, room, event, reason).await {
                Ok(()) => return Ok(user),
                // A locked user gets a 401, which must not pass for the end of the admin's session.
                Err(error) if error.is_final() || error.has_status(&[401]) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::forbidden(
            "No account on this server can redact the event: its sender is not a member from here who can act, \
             and neither is any moderator of the room. Ask the room's moderators, or block the room.",
        ))
    }

    /// The local members who may be able to redact the sender's event: the sender first, so that no
    /// bystander's name is used without need, and then those with the most power.
    async fn able_members(&self, room: &RoomId, sender: &str) -> Result<Vec<String>> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let mut members = homeserver.known_members(room).await?;
        members.retain(|user| service.shares_server_with(user));
        if members.is_empty() {
            return Err(Error::forbidden(
                "Nobody on this server is in that room any more, so nothing can be redacted there.",
            ));
        }
        let power = Power::of(&homeserver.state_of(room, &[CREATE, POWER_LEVELS]).await?);
        members.retain(|user| user == sender || power.level(user) > 0);
        members.sort_by_key(|user| (user != sender, Reverse(power.level(user))));
        members.truncate(1 + MAX_MODERATORS_TRIED);
        Ok(members)
    }
}
