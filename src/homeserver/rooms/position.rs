//! Makes a point in time that every sync token is clearly before or after.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use crate::{
    homeserver::{Actor, Homeserver, api::CLIENT},
    matrix::{Error, Result, SyncPosition, unique_id},
    wire::query::escape,
};

const ACCOUNT_DATA_TYPE: &str = "astrocyte.sync_position";
/// The worker that serves syncs can hear of a write a little later.
const LOOKS: usize = 10;
const PAUSE: Duration = Duration::from_millis(50);

impl Homeserver {
    /// Returns a position that is after every token issued so far, and that later tokens reach.
    ///
    /// On a quiet server tokens stand still, so this writes account data of the service account,
    /// which moves everyone's.
    pub async fn advance_sync_position(&self) -> Result<SyncPosition> {
        let service = self.service_account().await?;
        let before = self.sync_position().await?;
        let path = format!(
            "{CLIENT}/user/{}/account_data/{ACCOUNT_DATA_TYPE}",
            escape(service.user())
        );
        self.request_bytes(
            Actor::Service,
            Method::PUT,
            &path,
            Some(&json!({ "id": unique_id() })),
        )
        .await?;
        for _ in 0..LOOKS {
            let after = self.sync_position().await?;
            if after.has_newer_account_data_than(before) {
                return Ok(after);
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err(Error::Upstream(
            "Synapse's sync tokens do not move on".into(),
        ))
    }

    async fn sync_position(&self) -> Result<SyncPosition> {
        // The filter asks for nothing. Synapse would repeat its reply to one that it has seen.
        let nothing = json!({ "not_types": ["*", unique_id()] });
        let filter =
            json!({ "room": { "rooms": [] }, "presence": nothing, "account_data": nothing });
        let path = format!(
            "{CLIENT}/sync?set_presence=offline&filter={}",
            escape(&filter.to_string())
        );
        let reply: Value = self.get(Actor::Service, &path).await?;
        Ok(SyncPosition::of(
            reply["next_batch"].as_str().unwrap_or_default(),
        ))
    }
}
