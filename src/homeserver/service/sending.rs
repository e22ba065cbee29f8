//! The service account's messages.

use http::Method;
use ruma_common::RoomId;
use serde_json::Value;

use crate::{
    homeserver::{Actor, Homeserver, rooms::client_room},
    matrix::{Result, digest, names::MESSAGE},
    wire::query::escape,
};

/// The key in a message's content that stands for its transaction ID, where Synapse takes none.
const TRANSACTION: &str = "org.astrocyte.transaction";
/// How many of a room's latest messages are searched for that key.
const SEARCHED: usize = 100;

impl Homeserver {
    /// Sends a message as the service account, and returns its event ID. Calls with the same
    /// `transaction` send one message. A rate limit is an error.
    pub async fn send_message(
        &self,
        room: &RoomId,
        transaction: &str,
        content: &Value,
    ) -> Result<String> {
        let service = self.service_account().await?;
        let path = format!("{}/send/{MESSAGE}", client_room(room));
        // Under Matrix Authentication Service, Synapse keeps transaction IDs by device, and answers
        // 500 to a token that has none.
        let sent = if service.device_id.is_empty() && self.is_under_mas().await? {
            let mut content = content.clone();
            content[TRANSACTION] = digest([transaction]).into();
            let is_same = |event: &Value| {
                event["sender"] == service.user()
                    && event["content"][TRANSACTION] == content[TRANSACTION]
            };
            let latest = self.latest_events(room, &[MESSAGE], SEARCHED).await?;
            match latest.into_iter().find(is_same) {
                Some(earlier) => earlier,
                None => {
                    self.request(Actor::Service, Method::POST, &path, Some(&content))
                        .await?
                }
            }
        } else {
            let path = format!("{path}/{}", escape(transaction));
            self.request(Actor::Service, Method::PUT, &path, Some(content))
                .await?
        };
        Ok(sent["event_id"].as_str().unwrap_or_default().to_owned())
    }
}
