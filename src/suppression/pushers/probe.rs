//! Tests with a real push that Synapse reaches the relay.
//!
//! The test notes a name in the store, and gives the service account a pusher whose URL holds that
//! name. The relay marks the note when the push arrives, on whichever replica.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{
    homeserver::{Call, Credentials},
    matrix::{MINUTE_MS, Result, now_ms, unique_id},
    store::Records,
    suppression::{NOTIFY_PATH, Suppression},
    wire::{self, Origin, Response},
};

const PARAMETER: &str = "astrocyte_probe";
const APP_ID: &str = "org.astrocyte.probe";
/// A worker that sends pushes may hear of the pusher after the first receipt, so there are several.
const ROUNDS: usize = 3;
const LOOKS_PER_ROUND: usize = 40;
const PAUSE: Duration = Duration::from_millis(100);
/// What is older than this was left by a test that was killed.
const ABANDONED_AFTER_MS: i64 = 10 * MINUTE_MS;

impl Suppression {
    /// Whether each test's push has arrived.
    fn probes(&self) -> Records<bool> {
        self.context.store.records("relay_probe")
    }

    /// Answers a push that belongs to a test, and returns `None` for any other.
    pub(in crate::suppression) async fn answer_probe(
        &self,
        call: &mut Call,
    ) -> Result<Option<Response>> {
        let Some(name) = call.parameter(PARAMETER).map(|name| name.into_owned()) else {
            return Ok(None);
        };
        call.body().await?;
        // A name that no test has noted stores nothing.
        self.probes()
            .update(&name, |arrived| arrived.map(|_| true))
            .await?;
        Ok(Some(wire::ok(&json!({ "rejected": [] }))))
    }

    /// Has Synapse push to `relay`, and returns whether that reached a server with this store.
    pub async fn does_synapse_reach(&self, relay: &Origin) -> Result<bool> {
        let homeserver = &self.context.homeserver;
        let service = homeserver.service_credentials().await?;
        self.remove_abandoned_probes(&service).await?;

        let name = unique_id();
        self.probes().put(&name, &false).await?;
        let pusher = json!({
            "kind": "http",
            "app_id": APP_ID,
            "pushkey": name,
            "app_display_name": "Astrocyte",
            "device_display_name": "astrocyte doctor",
            "lang": "en",
            "data": { "url": format!("{relay}{NOTIFY_PATH}?{PARAMETER}={name}"), "format": "event_id_only", "at": now_ms() },
        });
        let test = async {
            homeserver.set_pusher(&service, &pusher).await?;
            self.wait_for_probe(&name).await
        };
        let arrived = test.await;
        homeserver.set_pusher(&service, &removal(&pusher)).await?;
        self.probes().delete(&name).await?;
        arrived
    }

    async fn wait_for_probe(&self, name: &str) -> Result<bool> {
        for _ in 0..ROUNDS {
            self.context.homeserver.cause_push().await?;
            for _ in 0..LOOKS_PER_ROUND {
                tokio::time::sleep(PAUSE).await;
                if self.probes().get(name).await? == Some(true) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    async fn remove_abandoned_probes(&self, service: &Credentials) -> Result<()> {
        let homeserver = &self.context.homeserver;
        for pusher in homeserver
            .pushers(homeserver.service_account().await?.user())
            .await?
        {
            let is_old = pusher["data"]["at"]
                .as_i64()
                .is_some_and(|at| at < now_ms() - ABANDONED_AFTER_MS);
            if pusher["app_id"] == APP_ID && is_old {
                homeserver.set_pusher(service, &removal(&pusher)).await?;
            }
        }
        self.probes().prune(ABANDONED_AFTER_MS, 100).await.map(drop)
    }
}

fn removal(pusher: &Value) -> Value {
    json!({ "kind": null, "app_id": APP_ID, "pushkey": pusher["pushkey"] })
}
