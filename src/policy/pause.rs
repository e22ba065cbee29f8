//! Pauses a list, so that it is read and nothing of it applies, and resumes it.

use super::{Policy, stored::ListRecord};
use crate::{
    matrix::Result,
    room_blocks::{ListBlock, ListBlockState},
};

impl Policy {
    /// Whether the list is paused. This does not wait for the next snapshot.
    pub(super) fn is_paused(&self, list: &str) -> bool {
        self.stored
            .lists
            .get(list)
            .is_some_and(|record| record.is_paused)
    }

    /// When this returns, the list silences and refuses nobody on any replica. It returns how many
    /// blocks the list alone has, which the server then ends. The caller undoes the list's verdicts.
    pub async fn pause(&self, actor: &str, list: &str) -> Result<usize> {
        let blocks = self.context.room_blocks.get().list_blocks();
        self.set_paused(actor, list, true).await?;
        let is_own = |block: &&ListBlock| {
            block.state != ListBlockState::Unblocked && block.lists.iter().eq([list])
        };
        Ok(blocks.values().filter(is_own).count())
    }

    /// Lets the list's rules apply again.
    pub async fn resume(&self, actor: &str, list: &str) -> Result<()> {
        self.set_paused(actor, list, false).await
    }

    async fn set_paused(&self, actor: &str, list: &str, is_paused: bool) -> Result<()> {
        self.require_list(list)?;
        let action = if is_paused {
            "policy.pause"
        } else {
            "policy.resume"
        };
        self.context.store.audit(actor, action, list).await?;
        let set = |record: &mut ListRecord| record.is_paused = is_paused;
        self.stored.change_list(list, set).await?;
        self.context.store.let_servers_catch_up().await;
        Ok(())
    }
}
