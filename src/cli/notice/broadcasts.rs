//! The commands about a whole broadcast: its results, cancelling it and releasing it.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::{
    cli::{
        operator,
        output::{self, Output},
    },
    notices::{Broadcast, BroadcastState, Notices, Outcome, Status},
    pipeline::Pipeline,
    store::Job,
};

/// What the ID of every broadcast starts with.
pub const ID_PREFIX: &str = "broadcast-";
const ROOMS_AT_ONCE: usize = 4;
const NO_STAFF: &str = "none of the staff could be brought in to read encrypted answers";

fn unknown(id: &str) -> String {
    format!("there is no broadcast {id:?}; `astrocyte notice broadcasts` lists those on record")
}

/// A broadcast's job, and whether it has finished.
pub async fn find(app: &Pipeline, id: &str) -> Result<(Job<Broadcast>, bool)> {
    if !id.starts_with(ID_PREFIX) {
        bail!(unknown(id));
    }
    let job = app.context.store.job(id).await?;
    job.with_context(|| unknown(id))
}

/// Prints one row for each broadcast whose job is on record.
pub async fn list(app: &Pipeline, output: Output) -> Result<()> {
    let notices = app.features.get::<Notices>();
    let mut rows = Vec::new();
    for (id, _) in app.context.store.jobs_named(ID_PREFIX).await? {
        let (job, is_finished) = find(app, &id).await?;
        let outcomes = notices.outcomes(&job).await?;
        let sent = outcomes
            .iter()
            .filter(|(_, it)| matches!(it, Outcome::Sent { .. }))
            .count();
        let decided = notices.broadcast_state(&job).await?;
        let state = match is_finished {
            _ if decided.cancelled => "cancelled",
            true => "finished",
            false => "running",
        };
        rows.push(json!({
            "id": id,
            "created_at": job.created_at,
            "name": job.payload.name,
            "state": state,
            "recipients": job.payload.recipients.len(),
            "sent": sent,
            "failed": outcomes.len() - sent,
            "released": decided.released_by.is_some(),
        }));
    }
    rows.sort_by_key(|row| row["created_at"].as_i64());
    let columns = [
        "created_at",
        "state",
        "recipients",
        "sent",
        "failed",
        "released",
        "id",
        "name",
    ];
    output.table(rows, &columns, "There are no broadcasts.");
    Ok(())
}

/// `result` says how the delivery ended, and `status` how far the recipient has got since.
fn result_row(notices: &Notices, outcome: Option<&Outcome>, state: &BroadcastState) -> Value {
    match outcome {
        Some(Outcome::Sent {
            room_id,
            joined,
            encrypted,
            lacks_staff,
            note,
        }) => {
            let at_first = if *joined {
                Status::Delivered
            } else {
                Status::Invited
            };
            let record = notices.record(room_id).unwrap_or_default();
            let has_joined_since = !*joined && record.joined_at.is_some();
            let since = record
                .status()
                .or(has_joined_since.then_some(Status::Delivered));
            let obstacle = note.as_deref().filter(|_| since.is_none());
            let notes = Vec::from_iter(obstacle.into_iter().chain(lacks_staff.then_some(NO_STAFF)));
            let note = (!notes.is_empty()).then(|| notes.join("; "));
            let status = since.unwrap_or(at_first);
            json!({ "result": "sent", "status": status, "room_id": room_id, "encrypted": encrypted, "note": note })
        }
        Some(Outcome::Failed { error }) => {
            json!({ "result": "failed", "status": "failed", "error": error, "note": error })
        }
        None if state.cancelled => json!({ "result": "cancelled", "status": "cancelled" }),
        None => json!({ "result": "pending", "status": "pending" }),
    }
}

/// Prints one row for each recipient, and returns whether the notice was sent to all.
pub async fn print_results(app: &Pipeline, id: &str, output: Output) -> Result<bool> {
    let notices = app.features.get::<Notices>();
    let (job, _) = find(app, id).await?;
    let state = notices.broadcast_state(&job).await?;
    let outcomes = BTreeMap::from_iter(notices.outcomes(&job).await?);
    let mut rows = Vec::new();
    for user in &job.payload.recipients {
        let mut row = result_row(&notices, outcomes.get(user), &state);
        row["user_id"] = user.as_str().into();
        row["broadcast"] = id.into();
        rows.push(row);
    }
    let total = rows.len();
    let sent = rows.iter().filter(|row| row["result"] == "sent").count();
    let hindered = rows
        .iter()
        .filter(|row| row["result"] == "sent" && !row["note"].is_null() && row["note"] != NO_STAFF)
        .count();
    let lacks_staff = outcomes.values().any(|it| {
        matches!(
            it,
            Outcome::Sent {
                lacks_staff: true,
                ..
            }
        )
    });
    let is_encrypted = rows.iter().any(|row| row["encrypted"] == true);

    output.table(
        rows,
        &["user_id", "result", "status", "room_id", "note"],
        "",
    );
    output::note(&format!("Sent to {sent} of {total}."));
    if hindered > 0 {
        output::note(&format!(
            "{hindered} of them may be unable to read it or to answer: see the notes."
        ));
    }
    if is_encrypted {
        output::note(
            "Synapse has turned encryption on in these rooms, so the command line cannot read answers.",
        );
        output::note(if notices.staff().is_empty() {
            "Nobody else can either, until `notices.staff` names someone."
        } else if lacks_staff {
            "Nobody else can either where the staff could not be brought in: see the notes."
        } else {
            "The staff are in each room that takes answers, and can read them in their clients."
        });
    }
    Ok(sent == total)
}

/// Stops a broadcast that is still running.
pub async fn cancel(app: &Pipeline, id: &str, output: Output) -> Result<()> {
    let notices = app.features.get::<Notices>();
    let (job, is_finished) = find(app, id).await?;
    if is_finished && !notices.broadcast_state(&job).await?.cancelled {
        bail!(
            "{id} has finished; `astrocyte notice release --broadcast {id}` lets its recipients leave"
        );
    }
    notices.cancel_broadcast(&job, &operator()).await?;
    output.either(&json!({ "broadcast": id, "cancelled": true }), || {
        output::line(&format!(
            "{id} is cancelled. Those who have the notice keep it."
        ))
    });
    Ok(())
}

/// Releases every notice of a broadcast, including those that it has yet to deliver.
pub async fn release(app: &Pipeline, id: &str, output: Output) -> Result<()> {
    let notices = app.features.get::<Notices>();
    let actor = operator();
    if !id.starts_with(ID_PREFIX) {
        bail!(unknown(id));
    }
    let rooms = notices.begin_releasing_broadcast(id, &actor).await?;
    if rooms.is_empty() {
        find(app, id).await?;
    }
    let bar = output::progress(rooms.len());
    let mut releases = stream::iter(&rooms)
        .map(|room| notices.release(room, &actor))
        .buffer_unordered(ROOMS_AT_ONCE);
    while releases
        .try_next()
        .await
        .context("not all are released; the same command does the rest")?
        .is_some()
    {
        bar.inc(1);
    }
    bar.finish_and_clear();
    app.context.store.let_servers_catch_up().await;
    output.either(
        &json!({ "broadcast": id, "released": true, "room_ids": rooms }),
        || {
            output::line(&format!(
                "The {} notices of {id} can now be left.",
                rooms.len()
            ))
        },
    );
    Ok(())
}
