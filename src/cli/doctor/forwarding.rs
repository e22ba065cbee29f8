//! Whether Synapse believes the client addresses that the sidecar passes on.

use std::{net::Ipv6Addr, time::Duration};

use super::{Diagnosis, Failure, Finding, Good, Warning};
use crate::{homeserver::Homeserver, matrix::Result};

/// With workers, Synapse stores what it has seen every five seconds.
const ATTEMPTS: usize = 14;
const PAUSE: Duration = Duration::from_millis(500);

/// Makes a call with an `X-Forwarded-For`, and asks Synapse where that call came from.
pub async fn check(homeserver: &Homeserver, diagnosis: &mut Diagnosis) {
    let finding = test(homeserver).await;
    let untested = |error| Warning(format!("cannot be tested: {error}"), "run this again");
    diagnosis.add("x_forwarded", finding.unwrap_or_else(untested));
}

async fn test(homeserver: &Homeserver) -> Result<Finding> {
    // From the range for documentation, and new each time so that an earlier test proves nothing.
    let address =
        Ipv6Addr::from(0x2001_0db8_u128 << 96 | u128::from(fastrand::u64(..))).to_string();
    homeserver.call_forwarded_for(&address).await?;
    let mut seen = Vec::new();
    for _ in 0..ATTEMPTS {
        seen = homeserver.service_addresses().await?;
        if seen.contains(&address) {
            return Ok(Good("Synapse sees each client's own address".into()));
        }
        tokio::time::sleep(PAUSE).await;
    }
    let fix = "set `x_forwarded: true` on Synapse's listener, and have any router in between keep X-Forwarded-For";
    // A token that an admin asked for is noted under that admin, and then the account shows nothing.
    let has_device = !homeserver.service_account().await?.device_id.is_empty();
    if seen.is_empty() || !has_device && !homeserver.service_status().await?.has_lasting_token {
        return Ok(Warning(
            "cannot be tested: Synapse shows no address for this token".into(),
            fix,
        ));
    }
    let detail =
        "Synapse takes every client for the sidecar, so all share one address and its rate limits";
    Ok(Failure(detail.into(), fix))
}
