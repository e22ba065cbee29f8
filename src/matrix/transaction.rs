//! The body of `PUT /_matrix/federation/v1/send/{txnId}`, read in place.

use aws_lc_rs::digest::{SHA256, digest};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};
use http::{HeaderMap, header::AUTHORIZATION};
use ruma_common::{
    CanonicalJsonObject, CanonicalJsonValue, OwnedRoomId, RoomId, RoomVersionId,
    canonical_json::redact,
};

use super::{Error, Result};
use crate::json::Json;

/// The specification allows 50. A transaction with more than this is refused.
const MAX_PDUS: usize = 1000;

/// The events (PDUs) and ephemeral updates (EDUs) that another server sends at once.
pub struct Transaction<'a> {
    pub pdus: Vec<Pdu<'a>>,
    pub edus: Option<Json<'a>>,
}

/// One event in a transaction.
pub struct Pdu<'a> {
    pub json: Json<'a>,
    /// `None` where Synapse would ignore the PDU for want of a room.
    pub room: Option<OwnedRoomId>,
}

impl<'a> Transaction<'a> {
    /// Refuses a body that is not an object, or that has too many events.
    pub fn parse(body: &'a [u8]) -> Result<Self> {
        let root = Json::parse(body)
            .ok()
            .filter(|root| root.is_object())
            .ok_or_else(Error::not_json)?;
        let [pdus, edus] = root.pick(["pdus", "edus"]);
        let pdus = pdus.into_iter().flat_map(Json::items).take(MAX_PDUS + 1);
        let pdus: Vec<_> = pdus
            .map(|json| Pdu {
                json,
                room: json.text("room_id").and_then(|id| RoomId::parse(id).ok()),
            })
            .collect();
        if pdus.len() > MAX_PDUS {
            return Err(Error::bad_json("The transaction holds too many PDUs."));
        }
        Ok(Self { pdus, edus })
    }
}

impl Pdu<'_> {
    /// The event's ID in a room of this version.
    pub fn event_id(&self, room_version: &str) -> Option<String> {
        if matches!(room_version, "1" | "2") {
            return self.json.text("event_id").map(Into::into);
        }
        let rules = RoomVersionId::try_from(room_version)
            .ok()?
            .rules()
            .or(RoomVersionId::V12.rules())?;
        // Only a few types keep content in the hashed form. Leaving out the rest means that
        // content which serde_json refuses cannot keep an event from being named.
        let kind = self.json.text("type")?;
        let keeps_content = matches!(
            kind.strip_prefix("m.room."),
            Some(
                "member"
                    | "create"
                    | "join_rules"
                    | "power_levels"
                    | "aliases"
                    | "history_visibility"
                    | "redaction"
            )
        );
        let mut event = CanonicalJsonObject::new();
        for (key, value) in self.json.members() {
            let value = match &*key {
                "content" if !keeps_content => Some(CanonicalJsonObject::new().into()),
                "content" => Some(hashable_content(&kind, value).into()),
                _ => value.to_value().try_into().ok(),
            };
            event.extend(value.map(|value| (key.into_owned(), value)));
        }
        let mut hashed = redact(event, &rules.redaction, None).ok()?;
        hashed.remove("signatures");
        hashed.remove("unsigned");
        let hash = digest(&SHA256, &serde_json::to_vec(&hashed).ok()?);
        Some(match room_version {
            "3" => format!("${}", STANDARD_NO_PAD.encode(hash)),
            _ => format!("${}", URL_SAFE_NO_PAD.encode(hash)),
        })
    }

    /// The likeliest version of a room that Synapse does not hold.
    pub fn guess_room_version(&self) -> &'static str {
        match self.json.pick(["event_id", "origin"]) {
            [Some(_), _] => "1",
            _ if self
                .room
                .as_ref()
                .is_some_and(|room| !room.as_str().contains(':')) =>
            {
                "12"
            }
            [None, Some(_)] => "10",
            [None, None] => "11",
        }
    }
}

/// An event's content, without members that ruma would refuse or keep where Synapse drops them.
fn hashable_content(kind: &str, content: Json) -> CanonicalJsonObject {
    let mut hashable = CanonicalJsonObject::new();
    for (key, value) in content.members() {
        let is_dropped =
            kind == "m.room.member" && key == "third_party_invite" && !value.is_object();
        // Before room version 6, content can have numbers that canonical JSON does not allow.
        match CanonicalJsonValue::try_from(value.to_value()) {
            Ok(value) if !is_dropped => hashable.insert(key.into_owned(), value),
            _ => hashable.remove(&*key),
        };
    }
    hashable
}

/// The server whose signature Synapse will check: the last `origin` of the last `X-Matrix` header.
pub fn signing_origin(headers: &HeaderMap) -> Option<String> {
    let header = headers
        .get_all(AUTHORIZATION)
        .iter()
        .rfind(|value| value.as_bytes().starts_with(b"X-Matrix"))?;
    let header = String::from_utf8_lossy(header.as_bytes());
    let parameters = header.split_once(' ')?.1.split(',');
    let mut parameters =
        parameters.filter_map(|parameter| parameter.trim_matches([' ', '\t']).split_once('='));
    let (_, origin) = parameters.rfind(|(name, _)| name.eq_ignore_ascii_case("origin"))?;
    Some(match origin.strip_prefix('"') {
        // Synapse drops the last character of a quoted value, whatever it is.
        Some(quoted) => quoted[..quoted.char_indices().last()?.0].replace('\\', ""),
        None => origin.to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected IDs were computed by Synapse.
    #[test]
    fn a_member_event_has_synapses_id_whatever_else_is_in_its_content() {
        let id = |version: &str, room: &str, extra: &str| {
            let body = format!(
                r#"{{"pdus":[{{"type":"m.room.member","state_key":"@a:x","sender":"@a:x",
                "room_id":"{room}","origin":"x","depth":3,"origin_server_ts":5,"prev_events":[],
                "auth_events":[],"hashes":{{"sha256":"h"}},"signatures":{{}},"unsigned":{{"age":1}},
                "content":{{"membership":"join"{extra}}}}}]}}"#
            );
            let transaction = Transaction::parse(body.as_bytes()).unwrap();
            transaction.pdus[0].event_id(version).unwrap()
        };
        let hashed_room = format!("!{}", "A".repeat(43));
        for extra in ["", r#","third_party_invite":"x""#] {
            assert_eq!(
                id("10", "!r:x", extra),
                "$TEXvaznp2NzYLVCzAnh_PuJHJuUYiJpkKy8YNn7Smdg"
            );
            assert_eq!(
                id("12", &hashed_room, extra),
                "$YweteELBGD2FojSaUnS4w_hacTTDMZzOOw2GpU7diY8"
            );
        }
        assert_eq!(
            id("12", &hashed_room, r#","third_party_invite":{"a":1}"#),
            "$PwAgHLjxivEItSYqI9fWhURygF4ufbtco9T82qPiAWc"
        );
        assert_eq!(
            id("3", "!r:x", r#","x":1.5"#),
            "$TEXvaznp2NzYLVCzAnh/PuJHJuUYiJpkKy8YNn7Smdg"
        );
    }

    #[test]
    fn the_origin_is_the_one_that_synapse_verifies() {
        for (values, origin) in [
            (
                &[r#"X-Matrix origin="a.test",key="k",sig="s""#][..],
                Some("a.test"),
            ),
            (
                &["X-Matrix  key=k , Origin=a.test:8448"],
                Some("a.test:8448"),
            ),
            (
                &["X-Matrix origin=victim.test,origin=a.test"],
                Some("a.test"),
            ),
            (
                &[
                    "X-Matrix origin=victim.test",
                    r#"X-Matrix origin="a\.test""#,
                ],
                Some("a.test"),
            ),
            (&["Bearer origin=a.test"], None),
            (&["X-Matrix origin=\""], None),
        ] {
            let headers = values
                .iter()
                .map(|value| (AUTHORIZATION, value.parse().unwrap()))
                .collect();
            assert_eq!(signing_origin(&headers).as_deref(), origin, "{values:?}");
        }
    }
}
