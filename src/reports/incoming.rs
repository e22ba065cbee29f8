//! Checks report rooms that were made elsewhere, whenever a reply shows one's create event.

use std::{collections::HashMap, time::Duration};

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{
    Reports,
    audience::room_moderators,
    checks::{Facts, Finding, check},
    mixin::Mixin,
};
use crate::{
    homeserver::{Actor, Viewer, unless_service_is_refused},
    json::Json,
    matrix::{
        Result, StateEvent, digest,
        names::{CREATE, POWER_LEVELS, is_report_type},
        server_of,
    },
    rewrite::{Edits, Event, Found, Shape},
};

/// The key in a create event's content that carries the finding.
const FINDING_KEY: &str = "org.astrocyte.report_check";
/// Another server can make these lookups slow, and must not be able to stall a sync.
const MAX_CHECK_TIME: Duration = Duration::from_secs(10);
const TOO_SLOW: Finding = Finding::Suspicious("The report could not be checked in time.");
/// Synapse refuses the service account, which must not stop a sync either.
const UNCHECKED: Finding = Finding::Suspicious("The report could not be checked.");

/// What has been verified about one report, for one user.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Verified {
    is_moderator: bool,
    real_sender: Option<String>,
}

/// A place in a reply that says that a room is a report room.
struct TypeClaim<'a> {
    room: &'a RoomId,
    /// The create event or room summary.
    place: &'a Event<Json<'a>>,
    /// The object that holds the room's type, and gets the finding.
    holder: Json<'a>,
    room_type: Json<'a>,
}

fn type_claims<'a>(found: &'a Found<'a>) -> Vec<TypeClaim<'a>> {
    let mut claims = Vec::new();
    let mut look_at = |place: &'a Event<Json<'a>>, holder: Json<'a>, key: &str| {
        if let Some(room) = &place.room
            && let Some(room_type) = holder.get(key)
            && room_type.as_str().is_some_and(|name| is_report_type(&name))
        {
            claims.push(TypeClaim {
                room,
                place,
                holder,
                room_type,
            });
        }
    };
    for event in &found.events {
        // A client's filter can remove `type`.
        if event.json.text("type").is_none_or(|kind| kind == CREATE)
            && let Some(content) = event.json.get("content")
        {
            look_at(event, content, "type");
        }
    }
    for content in found.create_content.iter() {
        look_at(content, content.json, "type");
    }
    for summary in &found.summaries {
        look_at(summary, summary.json, "room_type");
    }
    claims
}

impl Reports {
    /// Adds a finding to each report room in a reply, and hides suspicious ones if that is set.
    pub(super) async fn check_reports_in(
        &self,
        found: &Found<'_>,
        shape: Shape,
        viewer: &Viewer,
        edits: &mut Edits,
    ) -> Result<()> {
        let hides =
            self.settings().hide_suspicious && matches!(shape, Shape::Sync | Shape::SlidingSync);
        let deadline = Instant::now() + MAX_CHECK_TIME;
        // Each room is checked once, since an invite can hold any number of create events.
        let mut checked = HashMap::<_, (&[u8], Finding)>::new();
        for claim in type_claims(found) {
            let is_in_invite = claim.place.brought_by.is_some();
            let key = (claim.room, is_in_invite);
            let finding = match checked.get(&key) {
                Some((seen, _)) if is_in_invite && *seen != claim.holder.bytes() => {
                    Finding::Suspicious("The invite shows more than one create event.")
                }
                Some((_, finding)) => *finding,
                None => {
                    let check = self.assess(claim.room, claim.place, viewer);
                    let finding = timeout_at(deadline, check).await.unwrap_or(Ok(TOO_SLOW));
                    let finding = unless_service_is_refused(finding)?.unwrap_or(UNCHECKED);
                    checked.insert(key, (claim.holder.bytes(), finding));
                    let is_checked = finding != TOO_SLOW && finding != UNCHECKED;
                    if hides && is_checked && matches!(finding, Finding::Suspicious(_)) {
                        self.hide(claim.room, viewer).await?;
                    }
                    finding
                }
            };
            if let Some(shown) = finding.to_json() {
                edits.merge(claim.holder, &[], &[(FINDING_KEY, shown.to_string())]);
            } else if let Some(forged) = claim.holder.get(FINDING_KEY) {
                edits.remove(forged);
            }
            if let Finding::Suspicious(_) = finding {
                self.count_decision("suspicious");
                edits.remove(claim.room_type);
            }
        }
        if hides {
            self.remove_hidden_rooms(found, viewer, edits).await?;
        }
        Ok(())
    }

    /// Gathers the facts about one room, and checks them.
    async fn assess(
        &self,
        room: &RoomId,
        place: &Event<Json<'_>>,
        viewer: &Viewer,
    ) -> Result<Finding> {
        let homeserver = &self.context.homeserver;
        let as_viewer = Actor::Caller(&viewer.credentials);
        let own_server = homeserver.server_name(as_viewer).await?;
        // Another server's invite brings state of its own making, whatever room it names.
        let is_remote_invite = place
            .brought_by
            .is_some_and(|sender| server_of(&sender.as_str().unwrap_or_default()) != own_server);
        if self.is_own_room(room) && !is_remote_invite {
            return Ok(Finding::Passed);
        }
        let service = homeserver.service_account().await?;
        let mut state = homeserver.state_of(room, &[CREATE, POWER_LEVELS]).await?;
        let is_ours = |state: &[StateEvent]| {
            StateEvent::find(state, CREATE).is_some_and(|create| create.sender == service.user())
        };
        if is_ours(&state) {
            // A remote moderator's invite to it is an escalation only if it shows the real report.
            let shown = place.json.get("content").map(Json::to_value);
            let shows_real_room = !is_remote_invite
                || StateEvent::find(&state, CREATE)
                    .is_some_and(|create| shown.as_ref() == Some(&create.content));
            return Ok(if shows_real_room {
                Finding::Passed
            } else {
                Finding::Suspicious("The invite does not show the room as it is.")
            });
        }
        // Before the join, all that is known is what the invite says.
        if state.is_empty() {
            state = vec![StateEvent::of(place.json)];
        }

        let Some(caller) = homeserver.identify_if_valid(&viewer.credentials).await? else {
            return Ok(Finding::Suspicious(
                "Reports are checked for users who are logged in.",
            ));
        };
        let mixin =
            StateEvent::find(&state, CREATE).and_then(|create| Mixin::of(&create.content).ok());
        let mut verified = match &mixin {
            Some(mixin) => self.verify(room, mixin, caller.user(), viewer).await?,
            None => Verified::default(),
        };
        verified.is_moderator |= self
            .server_moderators()
            .iter()
            .any(|user| user == caller.user());
        Ok(check(&Facts {
            state: &state,
            viewer: caller.user(),
            viewer_is_moderator: verified.is_moderator,
            real_sender: verified.real_sender.as_deref(),
        }))
    }

    /// What the reported room shows. It is kept, because acting on a report can remove that room.
    async fn verify(
        &self,
        room: &RoomId,
        mixin: &Mixin,
        user: &str,
        viewer: &Viewer,
    ) -> Result<Verified> {
        let Some(reported) = mixin.room() else {
            return Ok(Verified::default());
        };
        let key = digest([room.as_str(), user, reported.as_str(), &mixin.entity]);
        let earlier = self
            .verified
            .get(&key)
            .await
            .ok()
            .flatten()
            .unwrap_or_default();
        let mut verified = earlier.clone();
        if !verified.is_moderator {
            let state = self
                .reported_state(mixin, user, &viewer.credentials)
                .await?;
            verified.is_moderator = room_moderators(&state)
                .iter()
                .any(|moderator| moderator == user);
        }
        if verified.real_sender.is_none() && mixin.sender.is_some() {
            // With the viewer's own rights, so that a report cannot probe rooms for them.
            let event = self
                .event_seen_by(&viewer.credentials, &reported, &mixin.entity)
                .await;
            verified.real_sender = event.unwrap_or_default().map(|event| event.sender);
        }
        if verified != earlier {
            let _ = self.verified.put(&key, &verified).await;
        }
        Ok(verified)
    }
}
