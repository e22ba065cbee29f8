//! The server's regular care of accounts: it keeps the service account from lapsing, reports on it
//! in the metrics, and puts back the lockouts that a killed command left lifted.

use std::{sync::Arc, time::Duration};

use prometheus_client::metrics::gauge::Gauge;

use super::locks::Locks;
use crate::{context::Context, homeserver::Homeserver, matrix::Result};

const INTERVAL: Duration = Duration::from_secs(60);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_secs(10);

/// The service account's state, as metrics.
struct Gauges {
    up: Gauge,
    may_lapse: Gauge,
}

/// Runs the upkeep for as long as the process lives: at its start, each minute, and after a reload.
pub fn start_upkeep(context: &Arc<Context>, locks: Arc<Locks>) {
    let context = context.clone();
    let gauges = Gauges {
        up: context.metrics.add_gauge(
            "service_account_up",
            "Whether Synapse lets the service account work",
        ),
        may_lapse: context.metrics.add_gauge(
            "service_account_may_lapse",
            "Whether a setting of Synapse's could stop the service account",
        ),
    };
    gauges.up.set(1);
    tokio::spawn(async move {
        let homeserver = context.homeserver.for_upkeep();
        let mut pause = Duration::ZERO;
        loop {
            let _ = tokio::time::timeout(pause, context.homeserver.reconfigured()).await;
            pause = INTERVAL;
            if let Err(error) = check_service_account(&homeserver, &gauges).await {
                tracing::warn!(%error, "the service account's upkeep failed; run `astrocyte doctor`");
                if error.refusal().is_none() {
                    pause = INTERVAL_AFTER_FAILURE;
                }
            }
            if let Err(error) = homeserver.restore_lockouts(&context.store).await {
                tracing::warn!(%error, "cannot put back the lockouts that a command may have left lifted");
                pause = INTERVAL_AFTER_FAILURE;
            }
            if let Err(error) = locks.forget_old().await {
                tracing::debug!(%error, "old locks are forgotten later");
            }
        }
    });
}

async fn check_service_account(homeserver: &Homeserver, gauges: &Gauges) -> Result<()> {
    // Synapse may have been restarted with other settings.
    homeserver.auth_metadata().await?;
    let mut status = match homeserver.service_status().await {
        Ok(status) => status,
        Err(error) => {
            // That Synapse or the store is away says nothing about the account.
            if error.has_status(&[401, 403]) {
                gauges.up.set(0);
            }
            return Err(error);
        }
    };
    if let Some(restriction) = status.restriction() {
        tracing::warn!("the service account is {restriction}; run `astrocyte doctor`");
    }
    gauges.up.set(status.restriction().is_none().into());
    let outcome = homeserver.prevent_lapse(&mut status).await;
    gauges
        .may_lapse
        .set((status.may_lapse() || outcome.is_err()).into());
    outcome
}
