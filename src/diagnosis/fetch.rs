//! One request of the doctor's to an address from the configuration.

use std::time::Duration;

use anyhow::{Context as _, Result};
use http::{Method, StatusCode};
use serde_json::Value;

use crate::{
    config::Config,
    homeserver::route_probe,
    wire::{Body, Budget, Origin, Pool},
};

/// How long any one request or connection may take.
pub const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;

/// A reply. A body that is not JSON is null.
pub struct Fetched {
    pub status: StatusCode,
    pub body: Value,
}

/// Sends requests to one server.
pub struct Client(Pool);

impl Client {
    /// The client trusts the same authorities as the sidecar does for Synapse.
    pub fn new(origin: &Origin, config: &Config) -> Self {
        Self(Pool::new(
            origin.clone(),
            &config.homeserver.authorities,
            &[],
        ))
    }

    /// Sends a request that a public listener of the sidecar's answers itself, whatever its route.
    pub async fn probe(&self, method: Method, path: &str) -> Result<Fetched> {
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .header(&route_probe::HEADER, "1");
        let request = Box::new(request.body(Body::Empty)?);
        let exchange = async {
            let (head, body) = self.0.send(request).await?.into_parts();
            let body = Budget::new(MAX_REPLY, MAX_REPLY).collect(body).await?;
            Ok(Fetched {
                status: head.status,
                body: serde_json::from_slice(&body).unwrap_or_default(),
            })
        };
        tokio::time::timeout(TIMEOUT, exchange)
            .await
            .context("no answer came in time")?
    }
}
