//! `astrocyte doctor`: tests the live set-up with real requests. Each file here is a group of checks.

mod capacity;
mod certificates;
mod forwarding;
mod listeners;
mod mas;
mod routes;
mod service_account;
mod store;
mod synapse;

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use super::output::{self, Output};
use crate::{
    app,
    diagnosis::{
        Diagnosis,
        Finding::{self, Failure, Good, Warning},
        fetch,
    },
    homeserver::Homeserver,
};

fn print(diagnosis: &Diagnosis, output: Output) {
    let row = |(check, finding): &(&str, Finding)| match finding {
        Good(detail) => json!({ "check": check, "result": "ok", "detail": detail }),
        Warning(detail, fix) => {
            json!({ "check": check, "result": "warning", "detail": detail, "fix": fix })
        }
        Failure(detail, fix) => {
            json!({ "check": check, "result": "failed", "detail": detail, "fix": fix })
        }
    };
    let rows: Vec<Value> = diagnosis.findings().iter().map(row).collect();
    output.either(&json!(rows), || {
        for row in &rows {
            let [check, result, detail, fix] = ["check", "result", "detail", "fix"]
                .map(|key| row[key].as_str().unwrap_or_default());
            output::line(&format!("{result:<8}{check}: {detail}"));
            if !fix.is_empty() {
                output::line(&format!("        fix: {fix}"));
            }
        }
    });
}

/// Prints the findings, and returns whether none is a failure.
pub async fn run(file: &Path, output: Output) -> Result<bool> {
    let config = app::load_config(file)?;
    let app = app::for_command(app::load_config(file)?).await;
    let without_store = Homeserver::alone(app::load_config(file)?);
    let homeserver = app
        .as_ref()
        .map_or(&without_store, |app| &app.context.homeserver);

    let mut diagnosis = Diagnosis::default();
    synapse::check(homeserver, &config, &mut diagnosis).await;
    if !diagnosis.has_failure() {
        service_account::check(homeserver, &mut diagnosis).await;
    }
    let can_call_synapse = !diagnosis.has_failure();
    if can_call_synapse {
        forwarding::check(homeserver, &mut diagnosis).await;
        mas::check(homeserver, &config, &mut diagnosis).await;
    }
    store::check(app.as_deref(), &config, &mut diagnosis).await;
    certificates::check(&config, &mut diagnosis);
    let passes_through = routes::check(&config, &mut diagnosis).await;
    listeners::check(&config, passes_through, &mut diagnosis).await;
    capacity::check(&config, &mut diagnosis).await;
    if let Ok(app) = &app {
        if can_call_synapse {
            for feature in app.features.iter() {
                feature.diagnose(&mut diagnosis).await;
            }
        }
        app.context.store.close().await;
    }
    print(&diagnosis, output);
    Ok(!diagnosis.has_failure())
}
