//! `astrocyte report`: the operator's view of the reports that this server has taken.

use anyhow::Result;
use serde_json::json;

use super::output::Output;
use crate::{
    matrix::{
        StateEvent,
        names::{MEMBER, MESSAGE},
    },
    pipeline::Pipeline,
    reports::Reports,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List reports, and whether a moderator has joined or answered
    List {
        /// How many of the newest reports to show
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
}

/// Runs the subcommand, and prints its result.
pub async fn run(app: &Pipeline, Command::List { limit }: Command, output: Output) -> Result<()> {
    let homeserver = &app.context.homeserver;
    let (reports, service) = (
        app.features.get::<Reports>().all().await?,
        homeserver.service_account().await?,
    );
    let mut rows = Vec::new();
    for report in &reports[reports.len().saturating_sub(limit)..] {
        let room = report.creation.room();
        let members = match room {
            Some(room) => homeserver.state(room, Some(MEMBER)).await?,
            None => Vec::new(),
        };
        let messages = match room.filter(|_| !members.is_empty()) {
            Some(room) => {
                homeserver
                    .latest_events(room, &[MESSAGE, "m.room.encrypted"], 200)
                    .await?
            }
            None => Vec::new(),
        };
        let is_moderator = |user: &str| user != report.reporter && user != service.user();
        rows.push(json!({
            "created_at": report.created_at,
            "room_id": room,
            "reporter": report.reporter,
            "kind": report.kind,
            "entity": report.entity,
            "moderators": report.moderators,
            "joined": StateEvent::members(&members, &["join"]).any(|member| is_moderator(&member.state_key)),
            "answered": messages.iter().any(|message| message["sender"].as_str().is_some_and(is_moderator)),
        }));
    }
    output.table(
        rows,
        &[
            "created_at",
            "reporter",
            "kind",
            "entity",
            "joined",
            "answered",
            "room_id",
        ],
        "There are no reports.",
    );
    Ok(())
}
