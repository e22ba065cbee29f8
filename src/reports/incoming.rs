//! Checks report rooms that were made elsewhere, whenever a reply shows one's create event.

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};

use super::{
    Reports,
    audience::room_moderators,
    checks::{Evidence, Finding, check},
    mixin::Mixin,
};
use crate::{
    homeserver::Viewer,
    json::Json,
    matrix::{
        Result, StateEvent, digest,
        names::{CREATE, POWER_LEVELS, is_report_type},
    },
    rewrite::{Edits, Event, Found, Section, Shape},
};

/// The key in a create event's content that carries the finding.
const MARK: &str = "org.astrocyte.report_check";
/// Another server can make these lookups slow, and must not be able to stall a sync.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);

/// What has been established about one report, for one user.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    is_moderator: bool,
    real_sender: Option<String>,
}

fn report_type<'a>(object: Json<'a>, key: &str) -> Option<Json<'a>> {
    object
        .get(key)
        .filter(|name| name.as_str().is_some_and(|name| is_report_type(&name)))
}

impl Reports {
    pub async fn edit(
        &self,
        found: &Found<'_>,
        shape: Shape,
        viewer: &Viewer,
        edits: &mut Edits,
    ) -> Result<()> {
        let hides =
            self.settings().hide_suspicious && matches!(shape, Shape::Sync | Shape::SlidingSync);
        let creates = found
            .events
            .iter()
            .filter(|event| event.json.text("type").is_none_or(|kind| kind == CREATE));
        let contents = creates.filter_map(|event| Some((event, event.json.get("content")?)));
        let contents = contents
            .chain(found.create_content.iter().map(|place| (place, place.json)))
            .map(|(place, content)| (place, content, "type"));
        let claims: Vec<_> = contents
            .chain(
                found
                    .summaries
                    .iter()
                    .map(|place| (place, place.json, "room_type")),
            )
            .collect();

        let (mut findings, deadline) = (
            std::collections::HashMap::<_, (&[u8], Finding)>::new(),
            tokio::time::Instant::now() + PATIENCE,
        );
        for (place, holder, key) in claims {
            let (Some(claim), Some(room)) = (report_type(holder, key), &place.room) else {
                continue;
            };
            // One look for each room, since an invite can hold any number of create events.
            let finding = match findings.get(&(room, place.brought_by.is_some())) {
                Some((seen, finding)) if place.brought_by.is_none() || *seen == holder.bytes() => {
                    *finding
                }
                Some(_) => Finding::Suspicious("The invite shows more than one create event."),
                None => {
                    let late = Finding::Suspicious("The report could not be checked in time.");
                    let finding =
                        tokio::time::timeout_at(deadline, self.assess(room, place, viewer))
                            .await
                            .unwrap_or(Ok(late))?;
                    findings.insert(
                        (room, place.brought_by.is_some()),
                        (holder.bytes(), finding),
                    );
                    if hides && finding != late && matches!(finding, Finding::Suspicious(_)) {
                        self.hide(room, viewer).await?;
                    }
                    finding
                }
            };
            match (finding.mark(), holder.get(MARK)) {
                (Some(mark), _) => edits.merge(holder, &[], &[(MARK, mark.to_string())]),
                (None, Some(forged)) => edits.remove(forged),
                (None, None) => {}
            }
            if let Finding::Suspicious(_) = finding {
                self.decided("suspicious");
                edits.remove(claim);
            }
        }

        for room in found
            .rooms
            .iter()
            .filter(|room| hides && room.section != Section::Left)
        {
            if let Some(users) = self.hidden.get(room.id.as_str()) {
                let caller = self
                    .context
                    .homeserver
                    .identify(&viewer.credentials)
                    .await?;
                if users.iter().any(|user| user == caller.user()) {
                    edits.remove(room.json);
                }
            }
        }
        Ok(())
    }

    async fn hide(&self, room: &RoomId, viewer: &Viewer) -> Result<()> {
        let user = self
            .context
            .homeserver
            .identify(&viewer.credentials)
            .await?
            .user()
            .to_owned();
        let add = |users: Option<Vec<String>>| {
            Some(
                users
                    .into_iter()
                    .flatten()
                    .filter(|other| *other != user)
                    .chain([user.clone()])
                    .collect(),
            )
        };
        if self.hidden.update(room.as_str(), add).await.is_err() {
            self.hidden.assume(
                room.as_str(),
                add(self.hidden.get(room.as_str()).map(|users| users.to_vec())),
            );
        }
        Ok(())
    }

    async fn assess(
        &self,
        room: &RoomId,
        place: &Event<Json<'_>>,
        viewer: &Viewer,
    ) -> Result<Finding> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        // Another server's invite brings state of its own making, whatever room it names.
        let is_hearsay = place.brought_by.is_some_and(|sender| {
            !service.shares_server_with(&sender.as_str().unwrap_or_default())
        });
        if self.is_own_room(room) && !is_hearsay {
            return Ok(Finding::Sound);
        }
        let mut state = homeserver.state_of(room, &[CREATE, POWER_LEVELS]).await?;
        let is_ours = |state: &[StateEvent]| {
            StateEvent::find(state, CREATE).is_some_and(|create| create.sender == service.user())
        };
        if is_ours(&state) {
            // A remote moderator's invite to it is an escalation only if it shows the real report.
            let shown = place.json.get("content").map(Json::to_value);
            let is_faithful = !is_hearsay
                || StateEvent::find(&state, CREATE)
                    .is_some_and(|create| shown.as_ref() == Some(&create.content));
            return Ok(if is_faithful {
                Finding::Sound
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
        let mut proof = match &mixin {
            Some(mixin) => self.proof(room, mixin, caller.user(), viewer).await?,
            None => Proof::default(),
        };
        proof.is_moderator |= self
            .server_moderators()
            .iter()
            .any(|user| user == caller.user());
        Ok(check(&Evidence {
            state: &state,
            viewer: caller.user(),
            viewer_is_moderator: proof.is_moderator,
            real_sender: proof.real_sender.as_deref(),
        }))
    }

    /// What the reported room shows. It is kept, because acting on a report can remove that room.
    async fn proof(
        &self,
        room: &RoomId,
        mixin: &Mixin,
        user: &str,
        viewer: &Viewer,
    ) -> Result<Proof> {
        let Some(reported) = mixin.room() else {
            return Ok(Proof::default());
        };
        let key = digest([room.as_str(), user, reported.as_str(), &mixin.entity]);
        let earlier = self
            .proofs
            .get(&key)
            .await
            .ok()
            .flatten()
            .unwrap_or_default();
        let mut proof = earlier.clone();
        if !proof.is_moderator {
            proof.is_moderator = room_moderators(&self.state_for(mixin, user).await?)
                .iter()
                .any(|moderator| moderator == user);
        }
        if proof.real_sender.is_none() && mixin.sender.is_some() {
            // With the viewer's own rights, so that a report cannot probe rooms for them.
            proof.real_sender = self
                .sender_of(&viewer.credentials, &reported, &mixin.entity)
                .await
                .unwrap_or_default();
        }
        if proof != earlier {
            let _ = self.proofs.put(&key, &proof).await;
        }
        Ok(proof)
    }
}
