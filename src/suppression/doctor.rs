//! Whether Synapse's pushes arrive at the relay.

use http::Method;

use super::Suppression;
use crate::diagnosis::{
    Diagnosis,
    Finding::{Failure, Good, Warning},
    fetch::Client,
};

impl Suppression {
    /// Has Synapse send a push, if the relay is on.
    pub(super) async fn check_push_relay(&self, diagnosis: &mut Diagnosis) {
        let (config, settings) = (self.context.config().clone(), self.settings());
        let Some(relay) = &settings.push_relay else {
            return;
        };
        let url = &relay.url;
        let finding = match self.does_synapse_reach(url).await {
            Ok(true) => Good(format!("Synapse's pushes arrive at {url}")),
            Ok(false) => {
                let health = Client::new(url, &config)
                    .probe(Method::GET, "/healthz")
                    .await;
                let fix = if health.is_ok_and(|reply| reply.body["alive"] == true) {
                    "add the relay's address to Synapse's `ip_range_whitelist`, and to its `no_proxy` if it has a proxy"
                } else {
                    "start the sidecar, point `suppression.push_relay.url` at its internal listener, and add that address to Synapse's `ip_range_whitelist`"
                };
                Failure(
                    format!("a push from Synapse did not arrive at {url}, so phones get none"),
                    fix,
                )
            }
            Err(error) => Warning(format!("cannot be tested: {error}"), "run this again"),
        };
        diagnosis.add("push relay", finding);
    }
}
