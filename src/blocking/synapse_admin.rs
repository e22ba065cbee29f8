//! Blocks and deletes that admins send to Synapse's own admin API through the sidecar. They are
//! forwarded as they are, written to the audit log, and take effect in the sidecar at once.

use std::time::Duration;

use ruma_common::RoomId;
use serde_json::Value;

use super::Blocking;
use crate::{
    homeserver::{Actor, Call},
    matrix::Result,
    wire::Response,
};

/// How long Synapse is given to write the block with which a delete starts.
const BLOCK_DELAY: Duration = Duration::from_millis(100);

/// The member `block` of the body, if it is true or false.
async fn wanted_block(call: &mut Call) -> Result<Option<bool>> {
    Ok(call.object().await?.get("block").and_then(Value::as_bool))
}

impl Blocking {
    /// Forwards a request to block or unblock a room.
    pub(super) async fn forward_synapse_block(
        &self,
        room: &RoomId,
        mut call: Call,
    ) -> Result<Response> {
        let (homeserver, store) = (&self.context.homeserver, &self.context.store);
        let admin = homeserver.require_admin(&call.credentials().await?).await?;
        let Some(block) = wanted_block(&mut call).await? else {
            return homeserver.forward(call.into_request()).await;
        };
        let action = if block { "room.block" } else { "room.unblock" };
        store.audit(admin.user(), action, room.as_str()).await?;
        self.note_admin_decision(room, block).await?;

        let response = homeserver.forward(call.into_request()).await?;
        if response.status().is_success() {
            self.note_admin_decision(room, block).await?;
            self.set_block_after_deletion(room, block, None).await?;
            if !self.reconcile(room).await? {
                self.end_ranges().await;
            }
        }
        Ok(response)
    }

    /// Forwards a request to delete a room, which can also ask for a block.
    pub(super) async fn forward_synapse_delete(
        &self,
        room: &RoomId,
        mut call: Call,
    ) -> Result<Response> {
        let (homeserver, store) = (&self.context.homeserver, &self.context.store);
        let credentials = call.credentials().await?;
        let admin = homeserver.require_admin(&credentials).await?;
        let wants_block = wanted_block(&mut call).await? == Some(true);
        store
            .audit(admin.user(), "room.delete", room.as_str())
            .await?;

        // A v1 delete blocks at once, but answers only when the purge has finished.
        let compare_at_next_use = async {
            tokio::time::sleep(BLOCK_DELAY).await;
            self.comparisons.forget(room).await;
        };
        let (response, ()) =
            tokio::join!(homeserver.forward(call.into_request()), compare_at_next_use);
        // The block also stays if the purge has failed.
        self.comparisons.forget(room).await;
        let response = response?;
        if wants_block && response.status().is_success() {
            self.note_admin_decision(room, true).await?;
            self.set_block_after_deletion(room, true, None).await?;
            // A v2 delete can wait in a queue, and blocks nothing until it runs.
            let actor = Actor::Caller(&credentials);
            homeserver.set_blocked(actor, room, true).await?;
            self.reconcile(room).await?;
        }
        Ok(response)
    }
}
