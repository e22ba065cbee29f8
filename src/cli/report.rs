//! `astrocyte report`: reads, answers and closes reports, through the feature's own functions.

mod print;

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail};
use serde_json::json;
use tokio::time::Instant;

use super::{
    operator,
    output::{self, Output, in_words},
};
use crate::{
    pipeline::Pipeline,
    reports::{Closing, Decision, Delivery, Entry, Query, Reports},
};

/// The command stops waiting once no reporter has been told for this long. The server goes on.
const MAX_WAIT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Subcommand)]
pub enum Command {
    /// List reports: open ones first, grouped by who or what they are about
    List {
        /// Only the reports about this user, room, server or event
        #[arg(long, value_name = "SUBJECT")]
        about: Option<String>,
        /// Only the open reports
        #[arg(long)]
        open: bool,
        /// How many reports to show
        #[arg(long, default_value_t = 100)]
        limit: usize,
        /// How many reports to skip
        #[arg(long, default_value_t = 0)]
        offset: usize,
    },
    /// Show a report, its conversation, and the reported event as the reporter saw it
    Show {
        /// The report's room ID in single quotes, or its own ID
        room: String,
    },
    /// Write to the reporter, and leave the report open
    Reply {
        /// The report's room ID in single quotes, or its own ID
        room: String,
        /// The message, as plain text
        #[arg(short, long)]
        message: String,
    },
    /// Close a report that has been acted on, and tell the reporter
    Resolve(CloseOptions),
    /// Close a report that needs no action, and tell the reporter
    Dismiss(CloseOptions),
    /// Open a closed report again, and tell the reporter
    Reopen {
        /// The report's room ID in single quotes, or its own ID
        room: String,
    },
}

#[derive(clap::Args)]
pub struct CloseOptions {
    /// The report's room ID in single quotes, or its own ID
    #[arg(required_unless_present = "about", conflicts_with = "about")]
    room: Option<String>,
    /// Close every open report about this user, room, server or event
    #[arg(long, value_name = "SUBJECT")]
    about: Option<String>,
    /// More for the reporter to read, as plain text
    #[arg(short, long)]
    message: Option<String>,
}

/// Runs the subcommand, and prints its result.
pub async fn run(app: &Pipeline, command: Command, output: Output) -> Result<()> {
    let reports = app.features.get::<Reports>();
    match command {
        Command::List {
            about,
            open,
            limit,
            offset,
        } => {
            let page = reports
                .list(&Query {
                    about,
                    only_open: open,
                    offset,
                    limit,
                })
                .await?;
            print::list(&page.entries, output);
            let shown = offset.saturating_add(page.entries.len());
            if shown < page.total {
                output::note(&format!(
                    "{} more follow; pass --offset {shown}",
                    page.total - shown
                ));
            }
        }
        Command::Show { room } => {
            let entry = find(&reports, &room).await?;
            let details = reports.show(entry, &operator()).await?;
            let report = &details.entry.report;
            let others = reports.count_others(&report.reporter, report.subject());
            print::details(&details, others.await?, output);
        }
        Command::Reply { room, message } => {
            let entry = find(&reports, &room).await?;
            let delivery = reports
                .reply(&entry, &message, &operator())
                .await
                .map_err(in_words)?;
            let result = json!({
                "id": entry.id,
                "room_id": entry.report.room(),
                "answered": true,
                "delivery": delivery,
            });
            let sentence = if delivery == Delivery::ReporterAbsent {
                "The message is in the report's room, but the reporter is not, and will not see it."
            } else {
                "The message is in the report's room."
            };
            output.either(&result, || output::line(sentence));
        }
        Command::Reopen { room } => {
            let entry = find(&reports, &room).await?;
            let reopening = reports.reopen(&entry, &operator()).await;
            let (entry, is_told) = reopening.map_err(in_words)?;
            if !is_told {
                output::note("The reporter could not be told.");
            }
            print::list(&[entry], output);
        }
        Command::Resolve(options) => close(&reports, options, Decision::Resolved, output).await?,
        Command::Dismiss(options) => close(&reports, options, Decision::Dismissed, output).await?,
    }
    Ok(())
}

async fn find(reports: &Reports, room: &str) -> Result<Entry> {
    match reports.find(room.trim()).await {
        Err(error) if error.has_status(&[404]) => {
            bail!("{room:?} is not a report; `astrocyte report list` shows those that are")
        }
        outcome => Ok(outcome?),
    }
}

async fn close(
    reports: &Arc<Reports>,
    options: CloseOptions,
    decision: Decision,
    output: Output,
) -> Result<()> {
    let closing = Closing {
        decision,
        message: options.message,
        by: operator(),
    };
    let mut closed = Vec::new();
    if let Some(room) = &options.room {
        let entry = find(reports, room).await?;
        closed.push(reports.close(&entry, &closing).await.map_err(in_words)?);
    }
    if let Some(subject) = &options.about {
        closed = reports
            .close_all_about(subject.trim(), &closing)
            .await
            .map_err(in_words)?;
        if closed.is_empty() {
            bail!(
                "no open report is about {subject:?}; `astrocyte report list` shows the subjects"
            );
        }
    }
    reports.start_closing_jobs();
    wait_for_deliveries(reports, &mut closed).await?;
    print::closed(&closed, output);
    Ok(())
}

async fn wait_for_deliveries(reports: &Reports, closed: &mut [Entry]) -> Result<()> {
    let mut deadline = Instant::now() + MAX_WAIT;
    for entry in closed {
        loop {
            *entry = reports.find(&entry.id).await?;
            let closure = entry.report.closure.as_ref();
            if closure.is_some_and(|closure| closure.delivery != Delivery::Pending) {
                deadline = Instant::now() + MAX_WAIT;
                break;
            }
            if Instant::now() > deadline {
                output::note("Not every reporter has been told yet. The server goes on trying.");
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }
    Ok(())
}
