//! Synapse's task that removes a room's users and purges it.

use http::Method;
use ruma_common::RoomId;
use serde_json::{Value, json};

use super::admin_room;
use crate::{
    homeserver::{
        Actor, Homeserver,
        api::{ADMIN, is_unknown_route, list, strings, unless},
    },
    matrix::{Error, Result},
    wire::query::escape,
};

/// The state of one of Synapse's delete tasks.
#[derive(Debug, PartialEq, Eq)]
pub enum Purge {
    Running,
    Complete,
    /// It failed, or Synapse no longer knows it.
    Failed,
}

/// What a delete task has done so far.
pub struct PurgeStatus {
    pub state: Purge,
    pub removed: Vec<String>,
    /// The users whom Synapse could not remove.
    pub stuck: Vec<String>,
}

impl Homeserver {
    async fn purge_tasks(&self, room: &RoomId) -> Result<Vec<Value>> {
        let mut path = format!("{ADMIN}/v1/scheduled_tasks?action_name=shutdown_and_purge_room");
        // Synapse refuses this parameter unless it is ASCII.
        if room.as_str().is_ascii() {
            path += &format!("&resource_id={}", escape(room));
        }
        let mut tasks = match self.get(Actor::Service, &path).await {
            // No deletion is begun on such a Synapse, but one that is in the store has to end.
            Err(error) if is_unknown_route(&error) => Vec::new(),
            reply => list(reply?, "scheduled_tasks"),
        };
        tasks.retain(|task| task["resource_id"] == room.as_str());
        Ok(tasks)
    }

    /// Starts the task, or finds the one that is under way. It leaves the block alone. With `force`
    /// the room is purged even if some users could not be removed.
    pub async fn start_purge(&self, room: &RoomId, force: bool) -> Result<String> {
        // Synapse refuses a second task only while the first runs, not while that is queued. One
        // left in the queue would purge the room again after it had been reopened.
        let tasks = self.purge_tasks(room).await?;
        let id = match tasks
            .iter()
            .find(|task| task["status"] == "scheduled" || task["status"] == "active")
        {
            Some(task) => task["id"].clone(),
            None => {
                let (path, purge) = (
                    admin_room(2, room),
                    json!({ "purge": true, "force_purge": force }),
                );
                self.request(Actor::Service, Method::DELETE, &path, Some(&purge))
                    .await?["delete_id"]
                    .clone()
            }
        };
        id.as_str()
            .map(str::to_owned)
            .ok_or_else(|| Error::Upstream("Synapse named no delete task".into()))
    }

    /// How far a task has come.
    pub async fn purge_status(&self, task: &str) -> Result<PurgeStatus> {
        let path = format!("{ADMIN}/v2/rooms/delete_status/{}", escape(task));
        let task = unless(&[404], self.get(Actor::Service, &path).await)?
            .unwrap_or(json!({ "status": "failed" }));
        let state = match task["status"].as_str() {
            Some("complete") => Purge::Complete,
            Some("failed" | "cancelled") => Purge::Failed,
            _ => Purge::Running,
        };
        let users = |key| strings(&task["shutdown_room"][key]);
        Ok(PurgeStatus {
            state,
            removed: users("kicked_users"),
            stuck: users("failed_to_kick_users"),
        })
    }

    /// Synapse's own words for why a task failed, if it can be asked and has any.
    pub async fn purge_error(&self, room: &RoomId, task: &str) -> Option<String> {
        let tasks = self.purge_tasks(room).await.ok()?;
        let failed = tasks.iter().find(|listed| listed["id"] == task)?;
        failed["error"].as_str().map(str::to_owned)
    }
}
