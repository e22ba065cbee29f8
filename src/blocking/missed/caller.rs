//! Finds out whose sync it is, without letting a slow or failing `whoami` hold it up or lose anything.

use std::{sync::Arc, time::Duration};

use serde_json::Value;

use super::Blocking;
use crate::{
    blocking::optional,
    homeserver::{Identity, Viewer},
    matrix::{Result, SyncPosition},
    rewrite::{Edits, Reply},
};

/// The longest that a reply waits for the lookup.
const MAX_REPLY_DELAY: Duration = Duration::from_millis(250);
/// How long the lookup goes on for the caller's next sync.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(30);
/// Which of a token's parts is the position in the stream of account data.
const ACCOUNT_DATA_PART: usize = 4;

/// Synapse's new token `given`, with its account data position set back to that of the client's
/// token `sent`.
///
/// `SyncPosition` orders tokens by that position first, so the result is still in the ranges that
/// `sent` was in. The client gets some account data twice, which does no harm.
fn hold_back(given: &str, sent: &str) -> Option<String> {
    let mut parts: Vec<_> = given.split('_').collect();
    *parts.get_mut(ACCOUNT_DATA_PART)? = sent.split('_').nth(ACCOUNT_DATA_PART)?;
    Some(parts.join("_"))
}

impl Blocking {
    /// Whether the token could lack something, for some user.
    pub(super) fn may_lack_something(&self, token: &str) -> bool {
        let latest_end = self.missed.index.lock().latest_end();
        SyncPosition::of(token) < latest_end || self.has_range_to_end()
    }

    /// Looks the caller up in the background, so that later calls to `identify` find the answer.
    pub(super) fn start_identifying(&self, viewer: &Viewer) {
        let credentials = viewer.credentials.clone();
        self.spawn(move |blocking| async move {
            let lookup = blocking.context.homeserver.identify(&credentials);
            optional(LOOKUP_TIMEOUT, lookup).await;
        });
    }

    /// Gives the caller if Synapse names them soon. Otherwise it changes the reply's token, so that
    /// the next sync brings whatever the token `sent` lacks.
    pub(super) async fn identify_or_postpone(
        &self,
        viewer: &Viewer,
        sent: &str,
        reply: &mut Reply,
    ) -> Result<Option<Arc<Identity>>> {
        let homeserver = &self.context.homeserver;
        let deadline = tokio::time::Instant::now() + MAX_REPLY_DELAY;
        self.start_identifying(viewer);
        if let Some(caller) =
            optional(MAX_REPLY_DELAY, homeserver.identify(&viewer.credentials)).await
        {
            return Ok(Some(caller));
        }
        let [next_batch, pos] = reply.json()?.pick(["next_batch", "pos"]);
        let mut edits = Edits::default();
        if let Some(place) = next_batch.or(pos)
            && let Some(given) = place.as_str()
            && let Some(held_back) = hold_back(&given, sent)
        {
            edits.replace(place, Value::from(held_back).to_string());
        } else {
            // With a token of an unknown form, only waiting or failing loses nothing.
            return homeserver.identify(&viewer.credentials).await.map(Some);
        }
        reply.apply(edits)?;
        let fingerprint = viewer.credentials.fingerprint().to_owned();
        self.missed.unidentified.insert(fingerprint, ());
        // Repeated account data ends the next poll at once, so a quick failure would make a tight loop.
        tokio::time::sleep_until(deadline).await;
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_position_in_account_data_is_held_back() {
        let held_back = hold_back("8/s20_2_2_2_9_2", "7/s10_1_1_1_5_1");
        assert_eq!(held_back.as_deref(), Some("8/s20_2_2_2_5_2"));
        assert_eq!(hold_back("s20_2_2_2_9_2", "s10"), None);
        assert_eq!(hold_back("", "s10_1_1_1_5_1"), None);
    }
}
