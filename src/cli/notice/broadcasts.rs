//! The commands about a whole broadcast: its results, cancelling it and releasing it.

use anyhow::{Context as _, Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::{
    cli::{
        operator,
        output::{self, Output, in_words},
    },
    notices::{Notices, Progress, Receipt},
    pipeline::Pipeline,
};

const ROOMS_AT_ONCE: usize = 4;

async fn find(notices: &Notices, id: &str) -> Result<Progress> {
    match notices.progress(id).await {
        Err(error) if error.has_status(&[404]) => {
            bail!(
                "there is no broadcast {id:?}; `astrocyte notice broadcasts` lists those on record"
            )
        }
        outcome => Ok(outcome?),
    }
}

/// Prints one row for each broadcast whose job is on record, oldest first.
pub async fn list(app: &Pipeline, output: Output) -> Result<()> {
    let notices = app.features.get::<Notices>();
    let mut rows = Vec::new();
    let mut after = None;
    loop {
        let page = notices.broadcasts(after.as_ref()).await?;
        for progress in page.items {
            rows.push(json!({
                "id": progress.id,
                "created_at": progress.created_at,
                "name": progress.name,
                "state": progress.stage.name(),
                "recipients": progress.recipients,
                "sent": progress.sent,
                "failed": progress.failed,
                "released": progress.released,
            }));
        }
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    rows.reverse();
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

fn result_row(receipt: &Receipt, broadcast: &str) -> Value {
    let mut row = json!({
        "user_id": receipt.user_id,
        "broadcast": broadcast,
        "result": receipt.result,
        "status": receipt.status,
    });
    if let Some(room_id) = &receipt.room_id {
        row["room_id"] = json!(room_id);
        row["encrypted"] = json!(receipt.encrypted);
        row["note"] = json!(receipt.note);
    } else if let Some(error) = &receipt.note {
        row["error"] = json!(error);
        row["note"] = json!(error);
    }
    row
}

/// Prints one row for each recipient, and returns whether the notice was sent to all.
pub async fn print_results(app: &Pipeline, id: &str, output: Output) -> Result<bool> {
    let notices = app.features.get::<Notices>();
    let receipts = notices.all_receipts(&find(&notices, id).await?).await?;
    let rows = receipts.iter().map(|it| result_row(it, id)).collect();
    let total = receipts.len();
    let sent = receipts.iter().filter(|it| it.room_id.is_some()).count();
    let hindered = receipts.iter().filter(|it| it.is_hindered).count();
    let lacks_staff = receipts.iter().any(|it| it.lacks_staff);
    let is_encrypted = receipts.iter().any(|it| it.encrypted);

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
    find(&notices, id).await?;
    let cancelled = notices.cancel_broadcast(id, &operator()).await;
    cancelled.map_err(in_words)?;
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
    let rooms = notices.begin_releasing_broadcast(id, &actor).await?;
    if rooms.is_empty() {
        find(&notices, id).await?;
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
