//! The `rewrite` phase: searches a reply once, and lets every feature edit it. The search and the
//! splicing themselves are in `crate::rewrite`.

use std::sync::Arc;

use http::StatusCode;
use ruma_common::RoomId;

use super::{
    Pipeline,
    feature::{Feature, Inspection, SearchedReply},
    features::Features,
};
use crate::{
    json::Malformed,
    matrix::Result,
    rewrite::{Edits, Found, IdTest, Interest, Places, Reply, Shape, off_thread, walk},
    wire::{Pace, Response},
};

/// A look at one event takes about as long as a copy of this many bytes.
const EVENT_WORK: usize = 1024;

/// Runs the phases from `replace_failure` to `edit_reply`, and splices the edits in.
pub async fn rewrite(
    pipeline: &Arc<Pipeline>,
    inspection: &Inspection,
    mut response: Response,
) -> Result<Response> {
    let (context, features, shape) = (&pipeline.context, &pipeline.features, inspection.shape);
    for feature in features.iter() {
        if response.status() != StatusCode::OK
            && let Some(replacement) = feature.replace_failure(inspection, response.status()).await
        {
            response = replacement;
        }
    }
    if response.status() != StatusCode::OK {
        return Ok(response);
    }
    let replies = &context.homeserver.replies;
    let budget = replies.for_request_of(inspection.viewer.client);
    let mut reply = Reply::read(response, budget).await?;
    for feature in features.iter() {
        if feature.completes(shape) {
            feature.complete_reply(inspection, &mut reply).await?;
        }
    }

    let (shared, body, room) = (
        pipeline.clone(),
        reply.body().clone(),
        inspection.room.clone(),
    );
    let places = off_thread(body.len(), move || {
        search(&shared.features, &body, shape, room.as_deref())
    })
    .await??;
    let is_clean = places.is_none();
    let body = reply.body();
    let found = places.map_or_else(Found::default, |places| places.within(body));
    let searched = SearchedReply {
        inspection,
        body,
        found,
    };

    let mut edits = Edits::default();
    let mut pace = Pace::default();
    for event in &searched.found.too_deep {
        edits.remove(*event);
    }
    for feature in features.iter() {
        if !is_clean || feature.search(shape).edits_regardless {
            feature.clone().edit_reply(&searched, &mut edits).await?;
            pace.after(searched.found.events.len() * EVENT_WORK).await;
        }
    }
    if is_clean {
        context.metrics.replies_clean.inc();
    } else {
        context
            .metrics
            .reply(if edits.is_empty() { "walked" } else { "edited" });
    }
    reply.edited(edits, inspection.viewer.accepts_gzip).await
}

/// The features that want the IDs of one kind.
#[derive(Default)]
struct Searchers<'a>(Vec<&'a dyn Feature>);

impl Searchers<'_> {
    /// `None` where no feature wants any, so that such IDs are not even looked for.
    fn test(&self) -> Option<&dyn IdTest> {
        (!self.0.is_empty()).then_some(self)
    }
}

impl IdTest for Searchers<'_> {
    fn is_wanted(&self, id: &str) -> bool {
        self.0.iter().any(|feature| feature.is_wanted(id))
    }
}

/// Finds the rooms and events that may concern a feature. It is `None` if the quick search has no
/// hit, and the reply is then not parsed.
fn search(
    features: &Features,
    body: &[u8],
    shape: Shape,
    room: Option<&RoomId>,
) -> Result<Option<Places>, Malformed> {
    let [mut rooms, mut events, mut users] = <[Searchers; 3]>::default();
    let mut interest = Interest::default();
    for feature in features.iter() {
        let wanted = feature.search(shape);
        for (is_wanted, searchers) in [
            (wanted.room_ids, &mut rooms),
            (wanted.event_ids, &mut events),
            (wanted.user_ids, &mut users),
        ] {
            if is_wanted {
                searchers.0.push(&**feature);
            }
        }
        // One feature's filter says nothing of the IDs that another wants.
        if wanted.event_ids {
            interest.event_filter = wanted.event_filter.filter(|_| events.0.len() == 1);
        }
        if wanted.user_ids {
            interest.unlisted_users = wanted.unlisted_users.filter(|_| users.0.len() == 1);
        }
        interest.mentions_over = [interest.mentions_over, wanted.mentions_over]
            .into_iter()
            .flatten()
            .min();
    }
    interest.room = rooms.test();
    interest.event = events.test();
    interest.user = users.test();
    let hits = features.screen.find(body, &interest);
    if hits.is_empty() {
        Ok(None)
    } else {
        walk(body, shape, room, &hits).map(Some)
    }
}
