//! `astrocyte notice send`: stores a broadcast as a job, and follows it to its end.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Result, anyhow, bail};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::{broadcasts, message};
use crate::cli::{
    operator,
    output::{self, Output},
};
use crate::{
    config::text,
    matrix::digest,
    notices::{
        Broadcast, Notices, Preset,
        recipient_list::{self, Column, Directory},
    },
    pipeline::Pipeline,
};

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
            let listed = recipient_list::parse(&text, options.column.as_ref(), &directory);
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

/// Sends the notice, and returns whether it was sent to every recipient.
pub async fn run(app: &Arc<Pipeline>, options: Options, output: Output) -> Result<bool> {
    let markdown = options.text.read()?;
    if options.name.as_ref().is_some_and(|name| name.len() > 255) {
        bail!("--name is longer than 255 bytes; shorten it");
    }
    let content = message::content(&markdown)?;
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
        release_after_ms: options
            .release_after
            .map(|time| time.as_millis().try_into().unwrap_or(i64::MAX)),
        recipients: recipients(app, &options).await?,
    };
    if broadcast.recipients.is_empty() {
        bail!("there are no recipients");
    }
    output::note("Messages from the command line are not encrypted: it holds no keys.");
    if options.dry_run {
        output.either(
            &json!({ "dry_run": true, "recipients": broadcast.recipients, "content": broadcast.content }),
            || {
                broadcast.recipients.iter().for_each(|user| output::line(user));
                output::line(&format!("This would go to the {} above:", broadcast.recipients.len()));
                markdown.lines().for_each(|text| output::line(&format!("  | {text}")));
            },
        );
        return Ok(true);
    }

    let id = resume_or_enqueue(app, &broadcast, &options).await?;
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
    broadcast: &Broadcast,
    options: &Options,
) -> Result<String> {
    // `--all` is the same command, whoever has registered since it was first run.
    let audience = if options.all {
        &[][..]
    } else {
        &broadcast.recipients
    };
    let mut command = vec![
        json!([
            broadcast.name,
            broadcast.content,
            broadcast.preset,
            broadcast.leavable,
            audience
        ])
        .to_string(),
    ];
    command.extend(broadcast.release_after_ms.map(|delay| delay.to_string()));
    let prefix = format!("{}{}-", broadcasts::ID_PREFIX, digest(command));
    let runs = app.context.store.jobs_named(&prefix).await?.into_iter();
    let last = runs.filter_map(|(id, finished)| {
        Some((id.strip_prefix(&prefix)?.parse::<u64>().ok()?, finished))
    });
    let notices = app.features.get::<Notices>();
    let mut next_run = 0;
    if let Some((run, is_finished)) = last.max() {
        let id = format!("{prefix}{run}");
        let (job, _) = broadcasts::find(app, &id).await?;
        let is_cancelled = notices.broadcast_state(&job).await?.cancelled;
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
        .enqueue_broadcast(&id, broadcast, &operator())
        .await?;
    Ok(id)
}

async fn follow(app: &Arc<Pipeline>, id: &str, output: Output) -> Result<bool> {
    let notices = app.features.get::<Notices>();
    let (job, mut is_finished) = broadcasts::find(app, id).await?;
    // Whichever process claims the job first runs it, so this works with the server down as well.
    notices.run_broadcasts();
    let total = job.payload.recipients.len();
    let bar = output::progress(total);
    while !is_finished {
        tokio::time::sleep(Duration::from_millis(200 + total as u64 / 10)).await;
        (_, is_finished) = broadcasts::find(app, id).await?;
        bar.set_position(notices.outcomes(&job).await?.len() as u64);
    }
    bar.finish_and_clear();
    app.context.store.let_servers_catch_up().await;
    broadcasts::print_results(app, id, output).await
}
