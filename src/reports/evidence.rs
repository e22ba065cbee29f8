//! Keeps the reported event as the reporter saw it, so that it outlasts a redaction or a purge.
//! It is in the store alone, and never in the report's room.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Reports;
use crate::{
    json::Json,
    matrix::{DAY_MS, Result, now_ms},
};

/// An event that a user has been able to fetch.
pub struct SeenEvent {
    pub sender: String,
    /// The JSON of the event and its latest edit. It is text, since the sender chooses how deeply
    /// it nests, and a record must always be readable.
    copy: String,
}

impl SeenEvent {
    /// Reads Synapse's reply for one event.
    pub fn parse(reply: &[u8]) -> Option<Self> {
        let event = Json::parse(reply).ok()?;
        let mut copy = json!({});
        for key in [
            "event_id",
            "type",
            "state_key",
            "sender",
            "origin_server_ts",
            "content",
        ] {
            if let Some(value) = event.get(key) {
                copy[key] = value.to_value();
            }
        }
        if let Some(edit) = event.path(&["unsigned", "m.relations", "m.replace", "content"]) {
            copy["latest_edit"] = edit.to_value();
        }
        copy["encrypted"] = json!(copy["type"] == "m.room.encrypted");
        copy["redacted"] = json!(event.path(&["unsigned", "redacted_because"]).is_some());
        Some(Self {
            sender: event.text("sender")?.into_owned(),
            copy: copy.to_string(),
        })
    }
}

/// The users' text that belongs to one report.
#[derive(Clone, Serialize, Deserialize)]
pub struct Evidence {
    saved_at: i64,
    pub reason: String,
    event: Option<String>,
}

impl Evidence {
    /// The reported event, with the keys `encrypted`, `redacted` and perhaps `latest_edit` added.
    pub fn event(&self) -> Option<Value> {
        let event = Json::parse(self.event.as_ref()?.as_bytes()).ok()?;
        Some(event.to_value())
    }
}

impl Reports {
    fn evidence_lifetime_ms(&self) -> i64 {
        self.settings().keep_evidence_days as i64 * DAY_MS
    }

    /// Saves a report's evidence. What was saved first stands.
    pub(super) async fn save_evidence(
        &self,
        id: &str,
        reason: &str,
        event: Option<SeenEvent>,
    ) -> Result<()> {
        if self.evidence_lifetime_ms() == 0 {
            return Ok(());
        }
        let new = Evidence {
            saved_at: now_ms(),
            reason: reason.to_owned(),
            event: event.map(|event| event.copy),
        };
        let keep_first = |old: Option<Evidence>| Some(old.unwrap_or_else(|| new.clone()));
        self.evidence.update(id, keep_first).await.map(drop)
    }

    /// A report's evidence, unless its time is up.
    pub(super) async fn evidence_of(&self, id: &str) -> Result<Option<Evidence>> {
        let oldest = now_ms() - self.evidence_lifetime_ms();
        let evidence = self.evidence.get(id).await?;
        Ok(evidence.filter(|evidence| evidence.saved_at > oldest))
    }

    /// Removes the evidence whose time is up.
    pub(super) async fn prune_evidence(&self) -> Result<()> {
        self.evidence
            .prune(self.evidence_lifetime_ms(), i64::MAX)
            .await
            .map(drop)
    }
}
