//! Looks up who has been sent the earlier copies of a message, for the functions in `repeats`.

use foldhash::HashMap;
use futures_util::future::join_all;
use ruma_common::{OwnedRoomId, RoomId};
use tokio::time::timeout;

use super::{Audience, CopiesInRoom, audience_over_rooms};
use crate::{
    matrix::Result,
    suppression::{
        Suppression,
        evidence::{Evidence, latest_rooms},
        windows::{EarlierEvent, MAX_MENTIONS_READ, hash_user},
    },
};

/// A repeat that is new to more of the users whom it mentions rings for everyone.
const MAX_NEWLY_MENTIONED: usize = 100;
/// Synapse makes no account with a longer ID.
const MAX_USER_ID: usize = 255;

impl Suppression {
    fn copies_in(&self, room: &RoomId, copies: &[&EarlierEvent]) -> CopiesInRoom {
        let copies = copies.iter().filter(|copy| copy.summary.room == room);
        CopiesInRoom {
            times: copies.map(|copy| copy.arrived_at).collect(),
            recent_joins: self.rooms.members.recent_joins(room),
        }
    }

    /// The recipients who have been sent `limit` of these earlier copies of a message.
    pub(in crate::suppression) async fn repeat_audience(
        &self,
        evidence: &Evidence,
        copies: &[&EarlierEvent],
        limit: usize,
    ) -> Result<Audience> {
        let mut audience = match self
            .copies_in(&evidence.summary.room, copies)
            .audience(limit)
        {
            Some(audience) => audience,
            None => {
                self.repeat_audience_over_rooms(evidence, copies, limit)
                    .await?
            }
        };
        // A copy that mentions a user is new to them, whatever was addressed to others before.
        let newly_mentioned = self.newly_mentioned(evidence, copies, limit).await?;
        if newly_mentioned.len() > MAX_NEWLY_MENTIONED {
            return Ok(Audience::Only(Vec::new()));
        }
        audience.spare(newly_mentioned);
        Ok(audience)
    }

    /// The local users whom this copy mentions, and fewer than `limit` earlier ones did. The list
    /// ends once it is past `MAX_NEWLY_MENTIONED`.
    async fn newly_mentioned(
        &self,
        evidence: &Evidence,
        copies: &[&EarlierEvent],
        limit: usize,
    ) -> Result<Vec<String>> {
        if evidence.mentions.users.is_empty() {
            return Ok(Vec::new());
        }
        let service = self.context.homeserver.service_account().await?;
        let mut local: Vec<_> = evidence.mentions.users.iter().collect();
        local.retain(|user| user.len() <= MAX_USER_ID && service.shares_server_with(user));
        // So many are likely to be made up.
        if local.len() > MAX_NEWLY_MENTIONED {
            let read = self.rooms.members.wait_for(&evidence.summary.room);
            if let Ok(Some(members)) = timeout(self.other_rooms_timeout(), read).await {
                let names = members.names.read();
                local.retain(|user| names.contains(user));
            }
        }
        if local.is_empty() {
            return Ok(Vec::new());
        }

        let mut times_mentioned = HashMap::<u32, usize>::default();
        let latest = copies.iter().rev().flat_map(|copy| &copy.summary.mentioned);
        let enough = MAX_MENTIONS_READ.max(limit * evidence.summary.mentioned.len());
        for user in latest.take(enough) {
            *times_mentioned.entry(*user).or_default() += 1;
        }
        let is_new = |user: &&String| {
            times_mentioned
                .get(&hash_user(user))
                .is_none_or(|times| *times < limit)
        };
        let new = local.into_iter().filter(is_new);
        Ok(new.take(MAX_NEWLY_MENTIONED + 1).cloned().collect())
    }

    async fn repeat_audience_over_rooms(
        &self,
        evidence: &Evidence,
        copies: &[&EarlierEvent],
        limit: usize,
    ) -> Result<Audience> {
        let service = self.context.homeserver.service_account().await?;
        let (room, earlier_rooms) = (&evidence.summary.room, latest_rooms(copies.iter().copied()));
        let reads: Vec<_> = earlier_rooms
            .iter()
            .chain([room])
            .map(|room| self.rooms.members.wait_for(room))
            .collect();
        let _ = timeout(self.other_rooms_timeout(), join_all(reads)).await;

        let mut recipients = Vec::new();
        if let Some(members) = self.rooms.members.known(room) {
            let names = members.names.read();
            recipients.extend(
                names
                    .users()
                    .filter(|user| service.shares_server_with(user))
                    .map(str::to_owned),
            );
        }
        let copies: Vec<_> = earlier_rooms
            .iter()
            .map(|room| self.copies_in(room, copies))
            .collect();
        let has_member = |room: &OwnedRoomId| {
            let members = self.rooms.members.known(room);
            move |user: &str| {
                members
                    .as_ref()
                    .is_some_and(|members| members.names.read().contains(user))
            }
        };
        let rooms: Vec<_> = copies
            .iter()
            .zip(earlier_rooms.iter().map(has_member))
            .collect();
        Ok(audience_over_rooms(recipients, &rooms, limit))
    }
}
