//! Who did what, and when. Entries are never changed or dropped.

use serde::Serialize;

use super::{
    Store,
    database::Argument::{Number, Text},
};
use crate::matrix::{Result, unique_id};

/// One privileged action. `at` is in milliseconds since 1970.
#[derive(Serialize)]
pub struct Entry {
    pub at: i64,
    pub actor: String,
    pub action: String,
    pub subject: String,
}

impl Store {
    /// Called before the action wherever that is possible, so that none goes unrecorded.
    pub async fn audit(&self, actor: &str, action: &str, subject: &str) -> Result<()> {
        let sql = "INSERT INTO audit VALUES ($1, NOW_MS, $2, $3, $4)";
        self.database
            .execute(
                sql,
                &[Text(&unique_id()), Text(actor), Text(action), Text(subject)],
            )
            .await?;
        tracing::info!(actor, action, subject, "audit");
        Ok(())
    }

    /// The newest entries, oldest first. `about` matches an actor, an action or a subject.
    pub async fn audit_entries(&self, about: Option<&str>, limit: i64) -> Result<Vec<Entry>> {
        let sql = "SELECT at, actor, action, subject FROM audit WHERE $1 IN ('', actor, action, subject) ORDER BY at DESC, id DESC LIMIT $2";
        let rows: Vec<(i64, String, String, String)> = self
            .database
            .fetch(sql, &[Text(about.unwrap_or_default()), Number(limit)])
            .await?;
        Ok(rows
            .into_iter()
            .rev()
            .map(|(at, actor, action, subject)| Entry {
                at,
                actor,
                action,
                subject,
            })
            .collect())
    }
}
