//! Lets every feature edit a reply, in one pass over it.

use std::sync::Arc;

use http::StatusCode;
use ruma_common::{OwnedRoomId, RoomId};

use crate::{
    app::App,
    homeserver::Viewer,
    json::Malformed,
    matrix::Result,
    rewrite::{Edits, Found, Interest, Places, Reply, Shape, off_thread, screen, walk},
    suppression::Shown,
    wire::Response,
};

pub struct Inspection {
    pub shape: Shape,
    /// The room that the request named.
    pub room: Option<OwnedRoomId>,
    pub viewer: Viewer,
    /// Another server is shown everything but closed rooms.
    pub for_client: bool,
}

pub async fn rewrite(
    app: &Arc<App>,
    inspection: Box<Inspection>,
    mut response: Response,
) -> Result<Response> {
    if response.status() == StatusCode::NOT_FOUND
        && inspection.shape == Shape::SlidingSync
        && let Some(replacement) =
            Box::pin(app.blocking.replace_failed_sliding_sync(&inspection.viewer)).await
    {
        response = replacement;
    }
    if response.status() != StatusCode::OK {
        return Ok(response);
    }
    let (context, viewer) = (&app.context, &inspection.viewer);
    let mut reply = Reply::read(response, &context.homeserver.replies).await?;
    if matches!(inspection.shape, Shape::Sync | Shape::SlidingSync) && app.blocking.has_missed_updates() {
        Box::pin(app.blocking.complete_sync(viewer, &mut reply)).await?;
    }

    let (shared, body, shape, room) =
        (app.clone(), reply.body().clone(), inspection.shape, inspection.room.clone());
    let mut edits = Edits::default();
    match off_thread(body.len(), move || find(&shared, &body, shape, room.as_deref())).await?? {
        None => {
            context.metrics.replies_clean.inc();
            let is_sync = matches!(shape, Shape::Sync | Shape::SlidingSync);
            if is_sync && app.suppression.follows_syncs() && app.suppression.is_enforcing() {
                let shown = Shown { shape, body: reply.body(), found: &Found::default(), viewer };
                Box::pin(app.suppression.edit(shown, &mut edits)).await;
            }
        }
        Some(places) => {
            Box::pin(edit(app, &inspection, places, reply.body(), &mut edits)).await?;
            context.metrics.reply(if edits.is_empty() { "walked" } else { "edited" });
        }
    }
    reply.edited(edits, viewer.accepts_gzip, &context.homeserver.replies).await
}

/// The rooms and events that may concern a feature. `None` where it is proved that none does.
fn find(app: &App, body: &[u8], shape: Shape, room: Option<&RoomId>) -> Result<Option<Places>, Malformed> {
    let (blocking, suppression, reports) = (&app.blocking, &app.suppression, &app.reports);
    let suppresses = suppression.is_enforcing();
    let has_verdicts = suppresses && suppression.has_verdicts();
    let is_room_wanted = |id: &str| {
        blocking.is_closed(id)
            || has_verdicts && suppression.concerns_room(id)
            || reports.is_hidden_from_anyone(id)
    };
    let (is_event_wanted, is_user_wanted) =
        (|id: &str| suppression.concerns_event(id), |id: &str| suppression.concerns_sender(id));
    let interest = Interest {
        room: (blocking.is_active() || has_verdicts || reports.has_hidden_rooms()).then_some(&is_room_wanted),
        event: has_verdicts.then_some(&is_event_wanted),
        user: (suppresses && suppression.watches_senders()).then_some(&is_user_wanted),
        mentions_over: app.context.config().suppression.max_mentions.filter(|_| suppresses),
    };
    let hits = screen(body, &interest);
    if hits.is_empty() { Ok(None) } else { walk(body, shape, room, &hits).map(Some) }
}

async fn edit(
    app: &App,
    inspection: &Inspection,
    places: Places,
    body: &[u8],
    edits: &mut Edits,
) -> Result<()> {
    let Inspection { shape, room, viewer, for_client } = inspection;
    let found = places.within(body);
    found.too_deep.iter().for_each(|event| edits.remove(*event));
    app.blocking.edit(&found, body, *shape, room.as_ref().map(|room| room.as_str()), viewer, edits).await?;
    if !for_client {
        return Ok(());
    }
    app.notices.edit(&found, edits).await?;
    if app.reports.is_on() {
        app.reports.edit(&found, *shape, viewer, edits).await?;
    }
    if app.suppression.is_enforcing() {
        app.suppression.edit(Shown { shape: *shape, body, found: &found, viewer }, edits).await;
    }
    Ok(())
}
