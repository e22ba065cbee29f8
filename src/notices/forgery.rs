//! Keeps the notice type off every room that is not a genuine notice, by editing the replies that
//! clients get and by refusing other servers' invites.

use ruma_common::RoomId;

use super::Notices;
use crate::{
    homeserver::{Actor, Call, unless_service_is_refused},
    json::Json,
    matrix::{
        Error, Result,
        names::{CREATE, NOTICE_TYPE},
        server_of,
    },
    rewrite::{Edits, Event, Found},
};

fn names_the_type(value: &Json) -> bool {
    value.as_str().is_some_and(|name| NOTICE_TYPE.is(&name))
}

/// The notice type wherever a create event holds it. A filter can take `type` off an event, which
/// then cannot be told from a create event and is treated as one.
fn claims(event: Json<'_>) -> Vec<Json<'_>> {
    let [kind, content, previous, unsigned] =
        event.pick(["type", "content", "prev_content", "unsigned"]);
    if kind.is_some_and(|kind| kind.as_str().is_none_or(|kind| kind != CREATE)) {
        return Vec::new();
    }
    let contents = [
        content,
        previous,
        unsigned.and_then(|unsigned| unsigned.get("prev_content")),
    ];
    contents
        .into_iter()
        .flatten()
        .filter_map(|content| content.get("type"))
        .filter(names_the_type)
        .collect()
}

impl Notices {
    /// Adds an edit for each place where a reply gives the notice type to a room that is none.
    pub async fn remove_forged_types(
        &self,
        found: &Found<'_>,
        viewer: Actor<'_>,
        edits: &mut Edits,
    ) -> Result<()> {
        let mut places: Vec<_> = found
            .events
            .iter()
            .map(|event| (event, claims(event.json)))
            .collect();
        for summary in &found.summaries {
            let types = summary
                .json
                .members()
                .filter(|(key, value)| key.ends_with("type") && names_the_type(value));
            places.push((summary, types.map(|(_, value)| value).collect()));
        }
        if let Some(content) = &found.create_content {
            let claim = content.json.get("type").filter(names_the_type);
            places.push((content, Vec::from_iter(claim)));
        }
        for (place, claims) in places {
            if !claims.is_empty() && !self.may_show_type(place, viewer).await? {
                for claim in claims {
                    edits.remove(claim);
                }
                self.count_decision("type_removed");
            }
        }
        Ok(())
    }

    async fn may_show_type(&self, place: &Event<Json<'_>>, viewer: Actor<'_>) -> Result<bool> {
        // Another server can send an invite under a genuine room's ID, with state of its own making.
        if let Some(sender) = place.brought_by
            && server_of(&sender.as_str().unwrap_or_default())
                != self.context.homeserver.server_name(viewer).await?
        {
            return Ok(false);
        }
        let Some(room) = &place.room else {
            return Ok(false);
        };
        // A room that only the service account or MAS could judge must not stop its members' syncs.
        match unless_service_is_refused(self.is_genuine(room, viewer).await) {
            Err(Error::Busy(_)) => Ok(false),
            outcome => Ok(outcome? == Some(true)),
        }
    }

    /// Guards `PUT /_matrix/federation/{v1,v2}/invite/…`.
    pub async fn guard_federated_invite(&self, call: &mut Call) -> Result<()> {
        let body = call.body().await?;
        let root = Json::parse(&body).map_err(|_| Error::not_json())?;
        // In v1 the body is the event. Synapse goes by the event's room, not by the path's.
        let events = [Some(root), root.get("event")].into_iter().flatten();
        let mut rooms = events
            .clone()
            .filter_map(|event| RoomId::parse(event.text("room_id")?).ok());
        let lists = events.flat_map(|event| {
            [
                event.get("invite_room_state"),
                event.path(&["unsigned", "invite_room_state"]),
            ]
        });
        let claims_notice = lists
            .flatten()
            .flat_map(Json::items)
            .any(|event| !claims(event).is_empty());
        if rooms.any(|room| self.is_known_notice(&room))
            || claims_notice && self.settings().refuse_federated_invites
        {
            self.count_decision("invite_refused");
            return Err(Error::forbidden(
                "This server takes no server notices from other servers.",
            ));
        }
        Ok(())
    }
}
