//! `astrocyte notice send`: stores a broadcast as a job, and follows it to its end.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, bail};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::{broadcasts, message};
use crate::{
    cli::{
        operator,
        output::{self, Output, in_words},
    },
    config::text,
    notices::{Audience, BadLine, Column, Draft, DraftError, Notices, Prepared, Preset, Stage},
    pipeline::Pipeline,
};

const POLL: Duration = Duration::from_millis(200);

/// Who gets the notice, what it says, and what they may do with it.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("recipients").required(true))]
pub struct Options {
    /// A recipient, as a user ID or a localpart. Can be repeated
    #[arg(long, value_name = "USER", group = "recipients")]
    to: Vec<String>,
    /// A file of recipients: one a line, or a CSV file
    #[arg(long, value_name = "FILE", group = "recipients")]
    to_file: Option<PathBuf>,
    /// The file's column of recipients, by its heading or its number from 1
    #[arg(long, value_name = "HEADING|NUMBER", conflicts_with_all = ["to", "all"])]
    column: Option<Column>,
    /// Every active local user, without guests, bots and appservices' users
    #[arg(long, group = "recipients")]
    all: bool,

    #[command(flatten)]
    text: message::Text,

    /// The room's name [default: Server Notice]
    #[arg(long)]
    name: Option<String>,
    /// Let recipients reply. Without this the notice is read-only
    #[arg(long)]
    replyable: bool,
    /// Let recipients leave at once
    #[arg(long)]
    leavable: bool,
    /// Let each recipient leave this long after the notice has reached them, as in 7days or 12h
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "leavable")]
    release_after: Option<Duration>,
    /// Show the recipients and the message, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Send even if the same command finished in the last 7 days. An unfinished one is still resumed
    #[arg(long)]
    again: bool,
}

impl Options {
    fn draft(&self) -> Result<Draft> {
        let audience = match &self.to_file {
            _ if self.all => Audience::Everyone,
            Some(file) => Audience::List {
                text: text::read(file).map_err(|problem| anyhow!(problem))?,
                column: self.column.clone(),
            },
            None => Audience::Users(self.to.clone()),
        };
        Ok(Draft {
            name: self.name.clone(),
            markdown: self.text.read()?,
            preset: if self.replyable {
                Preset::Replyable
            } else {
                Preset::ReadOnly
            },
            leavable: self.leavable,
            release_after: self.release_after,
            audience,
        })
    }

    fn describe(&self, error: DraftError) -> anyhow::Error {
        let lines = match error {
            DraftError::Lines(lines) => lines,
            DraftError::Other(error) => return in_words(error),
        };
        let file = self.to_file.clone().unwrap_or_default();
        let mut problems = String::new();
        for BadLine { line, problem } in lines {
            problems += &format!("{}:{line}: {problem}\n", file.display());
        }
        anyhow!("{problems}nothing was sent")
    }
}

/// Sends the notice, and returns whether it was sent to every recipient.
pub async fn run(app: &Arc<Pipeline>, options: Options, output: Output) -> Result<bool> {
    let draft = options.draft()?;
    let prepared = app.features.get::<Notices>().prepare(&draft).await;
    let prepared = prepared.map_err(|error| options.describe(error))?;
    let broadcast = &prepared.broadcast;
    output::note("Messages from the command line are not encrypted: it holds no keys.");
    if options.dry_run {
        output.either(
            &json!({ "dry_run": true, "recipients": broadcast.recipients, "content": broadcast.content }),
            || {
                broadcast.recipients.iter().for_each(|user| output::line(user));
                output::line(&format!("This would go to the {} above:", broadcast.recipients.len()));
                draft.markdown.lines().for_each(|text| output::line(&format!("  | {text}")));
            },
        );
        return Ok(true);
    }

    let id = resume_or_enqueue(app, &prepared, &options).await?;
    output::note(&format!("This is {id}."));
    // Caught so that the store is still closed.
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    tokio::select! {
        outcome = follow(app, &id, output) => return outcome,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    bail!(
        "interrupted; the server finishes this notice, the same command resumes it, and `astrocyte notice cancel {id}` stops it"
    )
}

/// The ID of the job that this command stands for. Each run of one command has the next number.
async fn resume_or_enqueue(
    app: &Pipeline,
    prepared: &Prepared,
    options: &Options,
) -> Result<String> {
    let prefix = prepared.id_prefix();
    let runs = app.context.store.jobs_named(&prefix).await?.into_iter();
    let last = runs.filter_map(|(id, finished)| {
        Some((id.strip_prefix(&prefix)?.parse::<u64>().ok()?, finished))
    });
    let notices = app.features.get::<Notices>();
    let mut next_run = 0;
    if let Some((run, is_finished)) = last.max() {
        let id = format!("{prefix}{run}");
        let is_cancelled = notices.progress(&id).await?.stage == Stage::Cancelled;
        if !is_finished && !is_cancelled {
            output::note("Resuming.");
            return Ok(id);
        }
        if !options.again {
            let what = if is_cancelled {
                "was cancelled"
            } else {
                "has been sent already"
            };
            output::note(&format!(
                "This notice {what}. Pass --again to send it once more."
            ));
            return Ok(id);
        }
        next_run = run + 1;
    }
    let id = format!("{prefix}{next_run}");
    notices
        .enqueue_broadcast(&id, &prepared.broadcast, &operator())
        .await?;
    Ok(id)
}

async fn follow(app: &Arc<Pipeline>, id: &str, output: Output) -> Result<bool> {
    let notices = app.features.get::<Notices>();
    // Whichever process claims the job first runs it, so this works with the server down as well.
    notices.run_broadcasts();
    let bar = output::progress(notices.progress(id).await?.recipients);
    while !notices.has_broadcast_ended(id).await? {
        tokio::time::sleep(POLL).await;
        let progress = notices.progress(id).await?;
        bar.set_position((progress.sent + progress.failed) as u64);
    }
    bar.finish_and_clear();
    app.context.store.let_servers_catch_up().await;
    broadcasts::print_results(app, id, output).await
}
