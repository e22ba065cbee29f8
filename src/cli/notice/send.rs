//! `astrocyte notice send`: stores a broadcast as a job, and follows it to its end.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context as _, Result, anyhow, bail};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::message::content;
use crate::cli::{
    operator,
    output::{self, Output},
    recipients::{self, Column, Directory},
};
use crate::{
    config::text,
    matrix::digest,
    notices::Notices,
    notices::{Broadcast, Outcome, Preset},
    pipeline::Pipeline,
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("recipients").required(true), group = clap::ArgGroup::new("text").required(true))]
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

    /// The message, in Markdown
    #[arg(short, long, group = "text")]
    message: Option<String>,
    /// A Markdown file with the message
    #[arg(long, value_name = "FILE", group = "text")]
    message_file: Option<PathBuf>,

    /// The room's name [default: Server Notice]
    #[arg(long)]
    name: Option<String>,
    /// Let recipients reply. Without this the notice is read-only
    #[arg(long)]
    replyable: bool,
    /// Let recipients leave at once
    #[arg(long)]
    leavable: bool,
    /// Show the recipients and the message, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Send even if the same command finished in the last 7 days. An unfinished one is still resumed
    #[arg(long)]
    again: bool,
}

async fn recipients(app: &Pipeline, options: &Options) -> Result<Vec<String>> {
    let homeserver = &app.context.homeserver;
    let service = homeserver.service_account().await?;
    if options.all {
        let accounts = homeserver
            .people()
            .await?
            .into_iter()
            .filter(|user| user != service.user());
        return Ok(accounts.collect::<BTreeSet<_>>().into_iter().collect());
    }
    let accounts = homeserver
        .accounts()
        .await?
        .into_iter()
        .map(|account| account.name)
        .filter(|user| user != service.user());
    let directory = Directory {
        server: service.user_id.server_name().to_string(),
        active: accounts.collect(),
    };
    let users = match &options.to_file {
        Some(file) => {
            let text = text::read(file).map_err(|problem| anyhow!(problem))?;
            let listed = recipients::parse(&text, options.column.as_ref(), &directory);
            let describe = |(line, problem)| format!("{}:{line}: {problem}\n", file.display());
            listed.map_err(|problems| {
                anyhow!(
                    "{}nothing was sent",
                    problems.into_iter().map(describe).collect::<String>()
                )
            })?
        }
        None => options
            .to
            .iter()
            .map(|user| directory.find(user).map_err(|problem| anyhow!(problem)))
            .collect::<Result<_>>()?,
    };
    Ok(Vec::from_iter(users))
}

pub async fn run(app: &Arc<Pipeline>, options: Options, output: Output) -> Result<bool> {
    let markdown = match &options.message_file {
        Some(file) => text::read(file).map_err(|problem| anyhow!(problem))?,
        None => options.message.clone().unwrap_or_default(),
    };
    if options.name.as_ref().is_some_and(|name| name.len() > 255) {
        bail!("--name is longer than 255 bytes; shorten it");
    }
    let content = content(markdown.trim())?;
    let preset = if options.replyable {
        Preset::Replyable
    } else {
        Preset::ReadOnly
    };
    let broadcast = Broadcast {
        name: options.name.clone(),
        content,
        preset,
        leavable: options.leavable,
        recipients: recipients(app, &options).await?,
    };
    if broadcast.recipients.is_empty() {
        bail!("there are no recipients");
    }
    output::note("Notices from the command line are not encrypted: it holds no keys.");
    if options.dry_run {
        output.either(
            &json!({ "dry_run": true, "recipients": broadcast.recipients, "content": broadcast.content }),
            || {
                broadcast.recipients.iter().for_each(|user| output::line(user));
                output::line(&format!("This would go to the {} above:", broadcast.recipients.len()));
                markdown.trim().lines().for_each(|text| output::line(&format!("  | {text}")));
            },
        );
        return Ok(true);
    }

    let id = resume_or_enqueue(app, &broadcast, &options).await?;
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
    bail!("interrupted; the server finishes this notice, or the same command resumes it")
}

/// The ID of the job that this command stands for. Each run of one command has the next number.
async fn resume_or_enqueue(
    app: &Pipeline,
    broadcast: &Broadcast,
    options: &Options,
) -> Result<String> {
    // `--all` is the same command, whoever has registered since it was first run.
    let audience = if options.all {
        &[][..]
    } else {
        &broadcast.recipients
    };
    let command = json!([
        broadcast.name,
        broadcast.content,
        broadcast.preset,
        broadcast.leavable,
        audience
    ]);
    let prefix = format!("broadcast-{}-", digest([command.to_string()]));
    let runs = app.context.store.jobs_named(&prefix).await?.into_iter();
    let last = runs.filter_map(|(id, finished)| {
        Some((id.strip_prefix(&prefix)?.parse::<u64>().ok()?, finished))
    });
    let (run, remark) = match last.max() {
        Some((run, false)) => (run, "Resuming."),
        Some((run, true)) if !options.again => (
            run,
            "This notice has been sent already. Pass --again to send it once more.",
        ),
        last => {
            let id = format!("{prefix}{}", last.map_or(0, |(run, _)| run + 1));
            app.features
                .get::<Notices>()
                .enqueue_broadcast(&id, broadcast, &operator())
                .await?;
            return Ok(id);
        }
    };
    output::note(remark);
    Ok(format!("{prefix}{run}"))
}

async fn follow(app: &Arc<Pipeline>, id: &str, output: Output) -> Result<bool> {
    let store = &app.context.store;
    let (job, _) = store
        .job::<Broadcast>(id)
        .await?
        .context("the broadcast is no longer on record")?;
    // Whichever process claims the job first runs it, so this works with the server down as well.
    app.features.get::<Notices>().run_broadcasts();
    let total = job.payload.recipients.len();
    let bar = output::progress(total);
    loop {
        tokio::time::sleep(Duration::from_millis(200 + total as u64 / 10)).await;
        if store
            .job::<Broadcast>(id)
            .await?
            .is_none_or(|(_, finished)| finished)
        {
            break;
        }
        bar.set_position(app.features.get::<Notices>().outcomes(&job).await?.len() as u64);
    }
    bar.finish_and_clear();
    store.let_servers_catch_up().await;

    let outcomes = app.features.get::<Notices>().outcomes(&job).await?;
    let sent = outcomes
        .iter()
        .filter(|(_, outcome)| matches!(outcome, Outcome::Sent { .. }))
        .count();
    let row = |(user, outcome): &(String, Outcome)| {
        let mut row = json!(outcome);
        row["user_id"] = user.as_str().into();
        row
    };
    output.table(
        outcomes.iter().map(row).collect(),
        &["user_id", "result", "room_id", "error"],
        "",
    );
    output::note(&format!("Sent to {sent} of {total}."));
    Ok(sent == total)
}
