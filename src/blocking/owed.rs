//! What a device missed because a room was closed, delivered in its next `/sync`.
//!
//! Synapse believes that it has sent what the sidecar withheld, and after a purge it has no leave
//! to send. So the sidecar keeps both as debts. A debt counts as paid only when the device comes
//! back with a later token, since a reply can be lost on its way.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::StatusCode;
use ruma_common::{OwnedRoomId, RoomId};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Blocking;
use crate::{
    homeserver::{Actor, Call, Identity, Viewer},
    json::Json,
    matrix::{Error, Result, digest, names::MEMBER, now_ms},
    rewrite::{Edits, Reply},
};

/// For each user. The oldest go first.
const MAX_DEBTS: usize = 1000;
/// For each sync. The rest follow in the next.
const MAX_CATCH_UPS: usize = 10;
const SECTIONS: [&str; 4] = ["join", "invite", "knock", "leave"];
/// The parameter, and the key that it brings.
const STATE_AFTER: [(&str, &str); 2] = [
    ("use_state_after", "state_after"),
    ("org.matrix.msc4222.use_state_after", "org.matrix.msc4222.state_after"),
];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Debt {
    room: OwnedRoomId,
    at: i64,
    kind: Kind,
    /// By device: the `since` of the sync that carried it, or `None` once it is paid.
    offers: BTreeMap<String, Option<String>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    /// Owed to every device.
    Leave,
    /// All that has happened in the room since this token.
    Gap { device: String, since: Option<String> },
    /// Sliding sync cannot be rewound, so the connection is made to start afresh.
    Restart { device: String, connection: String },
}

impl Debt {
    fn is_same_as(&self, other: &Self) -> bool {
        self.room == other.room
            && match (&self.kind, &other.kind) {
                (Kind::Gap { device, .. }, Kind::Gap { device: other, .. }) => device == other,
                (kind, other) => kind == other,
            }
    }

    /// Whether a sync from `since` should carry it. An initial sync needs nothing.
    fn is_carried(&self, device: &str, since: Option<&str>) -> bool {
        since.is_some() && self.offers.get(device).is_none_or(|offer| offer.as_deref() == since)
    }
}

impl Blocking {
    pub fn has_debts(&self) -> bool {
        !self.owed.is_empty()
    }

    /// With the store away the change is kept in memory: a sync must not fail for it.
    async fn change_debts(&self, user: &str, change: impl Fn(&mut Vec<Debt>)) -> Result<()> {
        let apply = |debts: Option<Vec<Debt>>| {
            let mut debts = debts.unwrap_or_default();
            change(&mut debts);
            debts.drain(..debts.len().saturating_sub(MAX_DEBTS));
            Some(debts).filter(|debts| !debts.is_empty())
        };
        let before = self.owed.get(user).map(|debts| debts.to_vec());
        let after = apply(before.clone());
        if after == before {
            return Ok(());
        }
        self.owed.update(user, apply).await.map(drop).inspect_err(|_| drop(self.owed.assume(user, after)))
    }

    pub(super) async fn owe_leave(&self, user: &str, room: &RoomId) -> Result<()> {
        let leave = Debt { room: room.to_owned(), at: now_ms(), kind: Kind::Leave, offers: BTreeMap::new() };
        self.change_debts(user, |debts| {
            debts.retain(|debt| !debt.is_same_as(&leave));
            debts.push(leave.clone());
        })
        .await
    }

    pub(super) async fn owe_gaps(&self, viewer: &Viewer, rooms: &[&RoomId]) -> Result<()> {
        if rooms.is_empty() {
            return Ok(());
        }
        let caller = self.context.homeserver.identify(&viewer.credentials).await?;
        let device = caller.device_id.clone();
        let kind = match &viewer.connection {
            Some(connection) => Kind::Restart { device, connection: digest([connection]) },
            None => Kind::Gap { device, since: viewer.parameter("since").map(Into::into) },
        };
        let record = |debts: &mut Vec<Debt>| {
            for room in rooms {
                let gap = Debt {
                    room: (*room).to_owned(),
                    at: now_ms(),
                    kind: kind.clone(),
                    offers: BTreeMap::new(),
                };
                match debts.iter_mut().find(|debt| debt.is_same_as(&gap)) {
                    // The earliest token covers the later ones.
                    Some(earlier) => earlier.offers.clear(),
                    None => debts.push(gap),
                }
            }
        };
        let _ = self.change_debts(caller.user(), record).await;
        Ok(())
    }

    /// The debts that this device and connection can be paid now.
    fn due(&self, caller: &Identity, viewer: &Viewer) -> Vec<Debt> {
        let is_due = |debt: &&Debt| match (&debt.kind, &viewer.connection) {
            (Kind::Leave, None) => debt.offers.get(&caller.device_id) != Some(&None),
            (Kind::Gap { device, .. }, None) => {
                *device == caller.device_id && !self.is_closed(debt.room.as_str())
            }
            (Kind::Restart { device, connection }, Some(this)) => {
                *device == caller.device_id
                    && *connection == digest([this])
                    && !self.is_closed(debt.room.as_str())
            }
            _ => false,
        };
        self.owed
            .get(caller.user())
            .filter(|_| !self.postponed.contains_key(caller.user()))
            .map_or_else(Vec::new, |debts| debts.iter().filter(is_due).cloned().collect())
    }

    /// Runs before a sync of either kind is forwarded.
    pub async fn prepare_sync(&self, viewer: &Viewer, call: &mut Call) -> Result<()> {
        // Synapse tells a caller whom it does not know so itself.
        let Ok(caller) = self.context.homeserver.identify(&viewer.credentials).await else {
            return Ok(());
        };
        let due = self.due(&caller, viewer);
        if viewer.connection.is_none() {
            if due.iter().any(|debt| !debt.offers.contains_key(&caller.device_id)) {
                call.override_parameter("timeout=0");
            }
        } else if !due.is_empty() {
            if viewer.parameter("pos").is_some() {
                return Err(Error::refused(StatusCode::BAD_REQUEST, "M_UNKNOWN_POS", "Unknown position"));
            }
            let _ = self.change_debts(caller.user(), |debts| debts.retain(|debt| !due.contains(debt))).await;
        }
        Ok(())
    }

    /// Adds what is owed to a `/sync` reply, before the features look at it.
    /// If that fails, the reply goes on as it is, and the debts wait a minute.
    pub async fn pay_debts(&self, viewer: &Viewer, reply: &mut Reply) {
        if let Ok(caller) = self.context.homeserver.identify(&viewer.credentials).await
            && let Err(error) = self.pay(&caller, viewer, reply).await
        {
            tracing::warn!(%error, "a device is told later what it missed");
            self.postponed.insert(caller.user().to_owned(), ());
        }
    }

    async fn pay(&self, caller: &Identity, viewer: &Viewer, reply: &mut Reply) -> Result<()> {
        let mut due = self.due(caller, viewer);
        let mut gaps = 0;
        due.retain(|debt| {
            gaps += usize::from(
                debt.kind != Kind::Leave
                    && debt.is_carried(&caller.device_id, viewer.parameter("since").as_deref()),
            );
            debt.kind == Kind::Leave || gaps <= MAX_CATCH_UPS
        });
        if due.is_empty() {
            return Ok(());
        }
        let (device, since) = (&caller.device_id, viewer.parameter("since"));
        let root = reply.json()?;
        let rooms = root.get("rooms");
        let present = |room: &RoomId| {
            SECTIONS.into_iter().find_map(|section| Some((section, rooms?.path(&[section, room.as_str()])?)))
        };

        // A user may be back in the room, which Synapse leaves out of a sync while it fetches its state.
        let joined = match due
            .iter()
            .any(|debt| debt.kind == Kind::Leave && debt.is_carried(device, since.as_deref()))
        {
            true => self.context.homeserver.joined_rooms(Actor::Caller(&viewer.credentials)).await?,
            false => Vec::new(),
        };
        let mut entries: BTreeMap<&RoomId, (&str, Bytes)> = BTreeMap::new();
        for debt in due.iter().filter(|debt| debt.is_carried(device, since.as_deref())) {
            let room = &*debt.room;
            if let Kind::Gap { since, .. } = &debt.kind {
                entries.extend(
                    self.catch_up(viewer, caller, room, since.as_deref()).await?.map(|entry| (room, entry)),
                );
            } else if present(room).is_none() && joined.iter().all(|joined| joined != room.as_str()) {
                entries.entry(room).or_insert_with(|| ("leave", leave_entry(debt, caller.user(), viewer)));
            }
        }
        let mut edits = Edits::default();
        let mut by_section: BTreeMap<&str, Vec<(&str, Bytes)>> = BTreeMap::new();
        for (room, (section, entry)) in entries {
            present(room)
                .filter(|(old_section, _)| *old_section != section)
                .inspect(|(_, old)| edits.remove(*old));
            by_section.entry(section).or_default().push((room.as_str(), entry));
        }
        // A client whose token stands still could never show that it got this.
        let offer =
            since.as_deref().filter(|since| root.text("next_batch").is_none_or(|next| next != *since));

        // One section at a time, because each may have to make `rooms` first.
        let budget = &self.context.homeserver.replies;
        reply.apply(edits, budget)?;
        for (section, members) in by_section {
            let mut edits = Edits::default();
            edits.merge(reply.json()?, &["rooms", section], &members);
            reply.apply(edits, budget)?;
        }

        let note = |debts: &mut Vec<Debt>| {
            debts.retain_mut(|debt| {
                if !due.contains(debt) {
                    return true;
                }
                let offer = offer.filter(|_| debt.is_carried(device, since.as_deref()));
                debt.offers.insert(device.clone(), offer.map(str::to_owned));
                offer.is_some() || debt.kind == Kind::Leave
            });
        };
        let _ = self.change_debts(caller.user(), note).await;
        Ok(())
    }

    /// The room's entry in a sync from `since`, under the client's own filter.
    async fn catch_up(
        &self,
        viewer: &Viewer,
        caller: &Identity,
        room: &RoomId,
        since: Option<&str>,
    ) -> Result<Option<(&'static str, Bytes)>> {
        let homeserver = &self.context.homeserver;
        let filter = match viewer.parameter("filter") {
            Some(inline) if inline.starts_with('{') => serde_json::from_str(&inline).ok(),
            Some(id) => Some(homeserver.filter(&viewer.credentials, caller.user(), &id).await?),
            None => None,
        };
        let mut filter = filter
            .filter(|filter| filter.is_object() && (filter["room"].is_object() || filter["room"].is_null()))
            .unwrap_or(json!({}));
        filter["room"]["rooms"] = json!([room]);
        filter["presence"] = json!({ "not_types": ["*"] });
        filter["account_data"] = json!({ "not_types": ["*"] });

        let mut parameters = vec![("filter", filter.to_string())];
        parameters.extend(since.map(|since| ("since", since.to_owned())));
        for (name, _) in STATE_AFTER {
            parameters.extend(viewer.parameter(name).map(|value| (name, value.into_owned())));
        }
        let reply = match homeserver.sync_now(&viewer.credentials, &parameters).await {
            // The token is no good any more, and never will be.
            Err(error) if error.has_status(&[400]) => return Ok(None),
            reply => reply?,
        };
        let root = Json::parse(&reply)?;
        let found = SECTIONS
            .into_iter()
            .find_map(|section| Some((section, root.path(&["rooms", section, room.as_str()])?)));
        let Some((section, entry)) = found else {
            return Ok(None);
        };
        let (entry, mut edits) = (reply.slice(entry.span()), Edits::default());
        // From version 12 a create event names no room, so Synapse's filter by room drops it.
        let lists = Json::parse(&entry)?.pick(["state", STATE_AFTER[0].1, STATE_AFTER[1].1]);
        if let Some(state) = lists.into_iter().flatten().find_map(|list| list.get("events"))
            && room.server_name().is_none()
            && let Some(create) = homeserver.whole_create_event(room).await?
        {
            edits.append(state, create.to_string());
        }
        Ok(Some((section, edits.splice(&entry).concat().into())))
    }
}

fn leave_entry(debt: &Debt, user: &str, viewer: &Viewer) -> Bytes {
    let event = json!({
        "type": MEMBER,
        "state_key": user,
        "sender": user,
        "event_id": format!("${}", digest([debt.room.as_str(), user, &debt.at.to_string()])),
        "origin_server_ts": debt.at,
        "content": { "membership": "leave" },
        "unsigned": {},
    });
    let mut entry =
        json!({ "timeline": { "events": [event], "limited": false }, "account_data": { "events": [] } });
    // A client that asks for `state_after` takes no state from the timeline.
    match STATE_AFTER.iter().find(|(name, _)| viewer.parameter(name).is_some_and(|value| value == "true")) {
        Some((_, key)) => entry[key] = json!({ "events": [event] }),
        None => entry["state"] = json!({ "events": [] }),
    }
    entry.to_string().into()
}
