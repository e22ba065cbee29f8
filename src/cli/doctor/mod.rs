//! `astrocyte doctor`: tests the live set-up with real requests. Each file here is a group of checks.

mod certificates;
mod fetch;
mod forwarding;
mod listeners;
mod push_relay;
mod routes;
mod service_account;
mod staff;
mod store;
mod synapse;

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use super::output::{self, Output};
use crate::{app::App, config, homeserver::Homeserver};

enum Finding {
    Good(String),
    /// What is wrong, and its fix.
    Warning(String, &'static str),
    Failure(String, &'static str),
}

use Finding::{Failure, Good, Warning};

/// The findings so far, each under the name of its check.
#[derive(Default)]
struct Report(Vec<(&'static str, Finding)>);

impl Report {
    fn add(&mut self, check: &'static str, finding: Finding) {
        self.0.push((check, finding));
    }

    fn has_failure(&self) -> bool {
        self.0.iter().any(|(_, finding)| matches!(finding, Failure(..)))
    }

    fn print(&self, output: Output) {
        let row = |(check, finding): &(&str, Finding)| match finding {
            Good(detail) => json!({ "check": check, "result": "ok", "detail": detail }),
            Warning(detail, fix) => {
                json!({ "check": check, "result": "warning", "detail": detail, "fix": fix })
            }
            Failure(detail, fix) => {
                json!({ "check": check, "result": "failed", "detail": detail, "fix": fix })
            }
        };
        let rows: Vec<Value> = self.0.iter().map(row).collect();
        output.either(&json!(rows), || {
            for row in &rows {
                let [check, result, detail, fix] =
                    ["check", "result", "detail", "fix"].map(|key| row[key].as_str().unwrap_or_default());
                output::line(&format!("{result:<8}{check}: {detail}"));
                if !fix.is_empty() {
                    output::line(&format!("        fix: {fix}"));
                }
            }
        });
    }
}

/// Prints the findings, and returns whether none is a failure.
pub async fn run(file: &Path, output: Output) -> Result<bool> {
    let config = config::load(file)?;
    let app = App::for_command(config::load(file)?).await;
    let without_store = Homeserver::alone(config::load(file)?);
    let homeserver = app.as_ref().map_or(&without_store, |app| &app.context.homeserver);

    let mut report = Report::default();
    synapse::check(homeserver, &config, &mut report).await;
    if !report.has_failure() {
        service_account::check(homeserver, &mut report).await;
    }
    let can_call_synapse = !report.has_failure();
    if can_call_synapse {
        staff::check(homeserver, &config, &mut report).await;
        forwarding::check(homeserver, &mut report).await;
    }
    store::check(app.as_deref(), &config, &mut report).await;
    certificates::check(&config, &mut report);
    let passes_through = routes::check(&config, &mut report).await;
    listeners::check(&config, passes_through, &mut report).await;
    if let Ok(app) = &app {
        if can_call_synapse {
            push_relay::check(app, &config, &mut report).await;
        }
        app.context.store.close().await;
    }
    report.print(output);
    Ok(!report.has_failure())
}
