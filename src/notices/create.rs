//! `POST /createRoom` with the presets `notice` and `notice_readonly`.

use ruma_common::{RoomId, UserId};
use serde_json::{Map, Value, json};

use super::{NoticeRoom, Notices, Settings, waiting::Awaits};
use crate::{
    homeserver::{Actor, Call, Identity},
    matrix::{
        Error, Result,
        names::{MEMBER, NOTICE_PRESET, NOTICE_TYPE, READONLY_PRESET},
        now_ms, unique_id,
    },
    wire::Response,
};

/// The type of the state event that turns encryption on.
pub(super) const ENCRYPTION: &str = "m.room.encryption";

/// The proposal's two kinds of notice.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    Replyable,
    ReadOnly,
}

impl Preset {
    fn of(request: &Map<String, Value>) -> Option<Self> {
        match request.get("preset")?.as_str()? {
            name if NOTICE_PRESET.is(name) => Some(Self::Replyable),
            name if READONLY_PRESET.is(name) => Some(Self::ReadOnly),
            _ => None,
        }
    }
}

/// Whether the body of a `createRoom` names a notice preset or the notice type.
pub fn is_notice_request(request: &Map<String, Value>) -> bool {
    let room_type = request
        .get("creation_content")
        .and_then(|content| content["type"].as_str());
    Preset::of(request).is_some() || room_type.is_some_and(|name| NOTICE_TYPE.is(name))
}

fn list<'a>(request: &'a Map<String, Value>, key: &str) -> Result<&'a [Value]> {
    match request.get(key) {
        None => Ok(&[]),
        Some(list) => list
            .as_array()
            .map(Vec::as_slice)
            .ok_or_else(|| Error::bad_json(format!("`{key}` must be a list."))),
    }
}

/// Gives the object under `key` each of `defaults` that it lacks.
fn fill_defaults<'a>(
    request: &'a mut Map<String, Value>,
    key: &str,
    defaults: Value,
) -> Result<&'a mut Map<String, Value>> {
    let object = request.entry(key).or_insert(json!({})).as_object_mut();
    let object = object.ok_or_else(|| Error::bad_json(format!("`{key}` must be an object.")))?;
    for (name, value) in defaults.as_object().into_iter().flatten() {
        object.entry(name).or_insert_with(|| value.clone());
    }
    Ok(object)
}

fn recipient(request: &Map<String, Value>, sender: &Identity) -> Result<Option<String>> {
    // A member event in the initial state is an invite by another name.
    let hidden_invite = list(request, "initial_state")?
        .iter()
        .any(|event| event["type"] == MEMBER);
    if hidden_invite || !list(request, "invite_3pid")?.is_empty() {
        return Err(Error::invalid(
            "Name a notice's recipient in `invite`, by user ID.",
        ));
    }
    match list(request, "invite")? {
        [] => Ok(None),
        [Value::String(user)] if UserId::parse(user).is_ok() && sender.shares_server_with(user) => {
            Ok(Some(user.clone()))
        }
        [_] => Err(Error::invalid(
            "A notice can only go to a user of this server.",
        )),
        _ => Err(Error::invalid(
            "A notice is created for one recipient. Invite others afterwards.",
        )),
    }
}

/// Whether the sidecar turns encryption on in a new notice room.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encryption {
    On,
    LeftToSynapse,
}

/// Turns a preset into a request that Synapse understands. What the caller set stays.
pub(super) fn expand(
    mut request: Map<String, Value>,
    preset: Preset,
    encryption: Encryption,
    settings: &Settings,
) -> Result<Value> {
    // This preset gives the proposal's join rule, history visibility and guest access.
    request.insert("preset".into(), "private_chat".into());
    request.entry("is_direct").or_insert(true.into());

    let creation = fill_defaults(
        &mut request,
        "creation_content",
        json!({ "m.federate": false }),
    )?;
    let other_type = creation.insert("type".into(), NOTICE_TYPE.written(settings.naming).into());
    if other_type.is_some_and(|name| !name.as_str().is_some_and(|name| NOTICE_TYPE.is(name))) {
        return Err(Error::invalid(
            "A notice preset cannot be given another room type.",
        ));
    }

    // `users` is left to Synapse: it lists the creator at 100, except from version 12, which
    // forbids that. Its own `events` map would let level 50 rename the room, so it is emptied.
    let levels = json!({
        "events": {},
        "events_default": if preset == Preset::ReadOnly { 100 } else { 0 },
        "state_default": 100,
        "users_default": 0,
        "invite": 100,
        "kick": 100,
        "ban": 100,
        "redact": 100,
        "notifications": { "room": 100 },
    });
    fill_defaults(&mut request, "power_level_content_override", levels)?;

    let mut state = list(&request, "initial_state")?.to_vec();
    let has = |kind: &str| state.iter().any(|event| event["type"] == kind);
    if !has("m.room.name") {
        request.entry("name").or_insert("Server Notice".into());
    }
    if encryption == Encryption::On && !has(ENCRYPTION) {
        state.push(json!({ "type": ENCRYPTION, "state_key": "", "content": { "algorithm": "m.megolm.v1.aes-sha2" } }));
    }
    request.insert("initial_state".into(), state.into());
    Ok(request.into())
}

impl Notices {
    /// Serves a request for which `is_notice_request` holds.
    pub async fn create(&self, mut call: Call, request: Map<String, Value>) -> Result<Response> {
        let (homeserver, settings) = (&self.context.homeserver, self.settings());
        let credentials = call.credentials().await?;
        let sender = homeserver.authenticate(&credentials).await?;
        if !settings.senders.contains(&sender.user_id)
            && !homeserver.is_admin(Actor::Caller(&credentials)).await?
        {
            self.count_decision("creation_refused");
            return Err(Error::forbidden("You may not send server notices."));
        }
        let Some(preset) = Preset::of(&request) else {
            let presets =
                [NOTICE_PRESET, READONLY_PRESET].map(|preset| preset.written(settings.naming));
            return Err(Error::invalid(format!(
                "A notice room needs the preset {}.",
                presets.join(" or ")
            )));
        };
        let recipient = recipient(&request, &sender)?;
        let encryption = if settings.encrypt {
            Encryption::On
        } else {
            Encryption::LeftToSynapse
        };
        call.set_body(expand(request, preset, encryption, &settings)?.to_string());

        // The room can reach a sync before Synapse names it here, and this process can die in between.
        let pending = format!("{} {}", sender.user(), unique_id());
        self.pending_creations.put(&pending, &now_ms()).await?;
        let reply = homeserver.exchange(call).await?;
        let room = reply
            .json()
            .ok()
            .and_then(|json| RoomId::parse(json.text("room_id")?).ok());
        if let Some(room) = room.filter(|_| reply.status().is_success()) {
            self.record_genuine(&room, sender.user(), recipient.clone())
                .await?;
            if let Some(recipient) = &recipient {
                self.tag_on_invite(&room, recipient).await;
            }
            self.context
                .store
                .audit(sender.user(), "notice.create", room.as_str())
                .await?;
        }
        self.pending_creations.delete(&pending).await?;
        Ok(reply.unedited())
    }

    /// Stores that an authorised sender has just made this room.
    pub(super) async fn record_genuine(
        &self,
        room: &RoomId,
        sender: &str,
        recipient: Option<String>,
    ) -> Result<()> {
        // The room may have been judged already, or this may be a repeated step of a job.
        let confirm = |stored: Option<NoticeRoom>| {
            Some(NoticeRoom {
                awaits: stored
                    .as_ref()
                    .map_or(Some(Awaits::Nothing), |it| it.awaits),
                genuine: true,
                sender: sender.to_owned(),
                recipient: recipient.clone(),
                created_at: stored.as_ref().map_or_else(now_ms, |it| it.created_at),
                ..stored.unwrap_or_default()
            })
        };
        self.rooms.update(room.as_str(), confirm).await?;
        self.count_decision("created");
        Ok(())
    }
}
