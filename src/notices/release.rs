//! Releasing a notice, after which its recipients may leave.
//!
//! A release is stored first, so that it holds even if nobody can write in the room, as when the
//! sender is suspended, locked or gone. The room's leave rule is then set, for clients to see.

use std::{sync::Arc, time::Duration};

use ruma_common::RoomId;
use serde_json::json;

use super::{
    Notices,
    leave::{RULE_TYPES, leave_rule, members_who_can_release},
    waiting::Awaits,
};
use crate::{
    homeserver::{Actor, Credentials, patiently},
    matrix::{
        Result, StateEvent,
        names::{CREATE, LEAVE_RULES, MEMBER, POWER_LEVELS},
        now_ms,
    },
};

const TIMER_POLL: Duration = Duration::from_secs(2);

/// A release that holds.
#[derive(Default)]
pub struct Release {
    /// Says why the room's leave rule does not show the release, if it does not.
    pub note: Option<String>,
}

impl Notices {
    /// Lets the recipients of a known notice leave. `actor` is for the audit log.
    pub async fn release(&self, room: &RoomId, actor: &str) -> Result<Release> {
        let state = self.state_for_release(room).await?;
        let mut release = Release::default();
        if leave_rule(&state) != Some(true) {
            self.context
                .store
                .audit(actor, "notice.release", room.as_str())
                .await?;
            self.change_record(room, |record| record.released_at = Some(now_ms()))
                .await?;
            release = self.publish_release(room, &state).await?;
        }
        if self.timed_releases.contains(room.as_str()) {
            self.timed_releases.update(room.as_str(), |_| None).await?;
        }
        Ok(release)
    }

    /// Stores that someone has released this one room, which ends its wait for a reply.
    pub(super) async fn note_single_release(&self, room: &RoomId) -> Result<()> {
        self.change_record(room, |record| {
            record.released_singly_at = Some(now_ms());
            record.awaits = Some(Awaits::Nothing);
        })
        .await
    }

    async fn state_for_release(&self, room: &RoomId) -> Result<Vec<StateEvent>> {
        let kinds = [CREATE, POWER_LEVELS, MEMBER, RULE_TYPES[0], RULE_TYPES[1]];
        self.context.homeserver.state_of(room, &kinds).await
    }

    /// Sets the rule to `allow` as the service account, or else as the first member who is able to.
    async fn publish_release(&self, room: &RoomId, state: &[StateEvent]) -> Result<Release> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_account().await?;
        let mut members = members_who_can_release(state);
        members.retain(|user| service.shares_server_with(user));
        members.sort_by_key(|user| *user != service.user());
        let mut release = Release::default();
        for member in members {
            let attempt = async {
                let credentials = homeserver.act_as(member).await?;
                patiently(|| self.allow_leaving(room, &credentials)).await
            };
            match attempt.await {
                Ok(()) => return Ok(Release::default()),
                Err(error) => {
                    tracing::info!(%room, member, %error, "cannot show a release in the room as this member");
                    let cause = error.refusal().map(|it| it.message().to_owned());
                    let cause = cause.unwrap_or_else(|| error.to_string());
                    release.note = Some(format!("The room's leave rule does not show it. {cause}"));
                }
            }
        }
        Ok(release)
    }

    /// Sets the room's leave rule to `allow`, with the rights of these credentials.
    pub(super) async fn allow_leaving(
        &self,
        room: &RoomId,
        credentials: &Credentials,
    ) -> Result<()> {
        let kind = LEAVE_RULES.written(self.settings().naming);
        let allow = json!({ "leave_rule": "allow" });
        let homeserver = &self.context.homeserver;
        homeserver
            .set_state(Actor::Caller(credentials), room, kind, "", &allow)
            .await
    }

    /// Has the notice release itself after a time. A repeated call keeps the first one's deadline.
    pub(super) async fn release_after(&self, room: &RoomId, delay_ms: i64) -> Result<()> {
        let at = now_ms().saturating_add(delay_ms);
        let at = *self.timed_releases.settle(room.as_str(), at).await?;
        self.change_record(room, |record| {
            record.released_at = record.released_at.or(Some(at))
        })
        .await
    }

    /// Sets the leave rule of each notice whose time has come, for as long as the process lives.
    pub(super) async fn publish_timed_releases(self: Arc<Self>) {
        loop {
            for (room, at) in self.timed_releases.entries() {
                if *at <= now_ms()
                    && let Err(error) = self.publish_timed_release(&room).await
                {
                    tracing::warn!(room, %error, "a notice can be left, and its leave rule does not show that yet");
                    break;
                }
            }
            tokio::time::sleep(TIMER_POLL).await;
        }
    }

    async fn publish_timed_release(&self, key: &str) -> Result<()> {
        if let Ok(room) = RoomId::parse(key) {
            let state = self.state_for_release(&room).await?;
            if leave_rule(&state) != Some(true) && self.released_since(&room, &state).is_some() {
                self.context
                    .store
                    .audit("timer", "notice.release", key)
                    .await?;
                self.publish_release(&room, &state).await?;
            }
        }
        self.timed_releases.update(key, |_| None).await?;
        Ok(())
    }
}
