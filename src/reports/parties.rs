//! Who is a party to a report beside the accused. A party neither receives nor reads it.

use std::time::Duration;

use tokio::time::timeout;

use super::{Kind, Report, Reports};
use crate::matrix::{
    Power, Result,
    names::{CREATE, MEMBER, POWER_LEVELS},
};

/// Synapse keeps back the state of a room that it has only partly joined.
const MAX_WAIT_FOR_STATE: Duration = Duration::from_secs(10);
const MAX_PARTIES: usize = 100;

impl Reports {
    /// Those who run a reported room, and those who are in a direct chat that is reported or that
    /// a reported event is from.
    pub(super) async fn parties_to(&self, report: &Report) -> Result<Vec<String>> {
        let mut parties = match self.all_parties_to(report).await {
            Err(error) if error.has_status(&[400, 404]) => Vec::new(),
            outcome => outcome?,
        };
        parties.retain(|user| *user != report.reporter);
        let moderators = self.server_moderators();
        parties.sort_by_key(|user| !moderators.contains(user));
        parties.truncate(MAX_PARTIES);
        Ok(parties)
    }

    async fn all_parties_to(&self, report: &Report) -> Result<Vec<String>> {
        let homeserver = &self.context.homeserver;
        let room = report.reported_room();
        let Some(room) = room.filter(|_| matches!(report.kind, Kind::Room | Kind::Event)) else {
            return Ok(Vec::new());
        };
        let mut members = homeserver.known_members(&room).await?;
        let others = members.iter().filter(|user| **user != report.reporter);
        let is_direct_chat = others.count() <= 1;
        if report.kind == Kind::Event {
            // With anyone else's event, the other side of the chat is the accused.
            let is_own_event = report.accused() == Some(&report.reporter);
            return Ok(if is_own_event && is_direct_chat {
                members
            } else {
                Vec::new()
            });
        }
        let kinds: &[&str] = if is_direct_chat {
            &[MEMBER]
        } else {
            &[CREATE, POWER_LEVELS]
        };
        let Ok(state) = timeout(MAX_WAIT_FOR_STATE, homeserver.state_of(&room, kinds)).await else {
            return Ok(members);
        };
        let state = state?;
        if !is_direct_chat {
            let power = Power::of(&state);
            members.retain(|user| power.can_ban(user));
        } else if state.len() <= 2 {
            // The other side may have left.
            members = Vec::from_iter(state.into_iter().map(|member| member.state_key));
        }
        Ok(members)
    }
}
