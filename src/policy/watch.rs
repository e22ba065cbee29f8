//! Hears of changes to all lists through one long-polling `/sync` of the service account.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use ruma_common::RoomId;
use serde_json::Value;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    inbox::{Changes, Inbox},
    rule::{Kind, TYPE_PATTERNS},
    stored::rule_key,
};
use crate::{
    homeserver::{Homeserver, RoomActivity},
    matrix::{Error, Result},
};

/// The type of the event that names an upgraded room's successor.
pub const TOMBSTONE: &str = "m.room.tombstone";
const REDACTION: &str = "m.room.redaction";

/// The least time from one sync to the next, however soon Synapse answers.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
/// After this long, a connection is taken for dead.
const SYNC_TIMEOUT: Duration = Duration::from_secs(180);
const MAX_PAUSE_SECONDS: u64 = 30;
/// After this many failures in a row, each further attempt also has the lists read whole.
const FAILURES_BEFORE_POLLING: u64 = 3;

/// The inbox of each list, by its name.
pub type Inboxes = Mutex<BTreeMap<String, Arc<Inbox>>>;

/// What a sync's `rooms` say about one room, if anything.
fn changes_in(rooms: &Value, room: &RoomId) -> Option<Changes> {
    let room = room.as_str();
    if !rooms["invite"][room].is_null() || !rooms["leave"][room].is_null() {
        return Some(Changes::whole());
    }
    let joined = &rooms["join"][room];
    let mut changes = Changes {
        // A gap can hide redactions, and changes of state.
        needs_whole_read: joined["timeline"]["limited"] == true,
        ..Changes::default()
    };
    let sections = ["state", "timeline"].map(|section| joined[section]["events"].as_array());
    for event in sections.into_iter().flatten().flatten() {
        match (event["type"].as_str(), event["state_key"].as_str()) {
            (Some(TOMBSTONE), Some("")) => changes.needs_whole_read = true,
            // Which of the two places counts depends on the room's version.
            (Some(REDACTION), _) => {
                let places = [&event["redacts"], &event["content"]["redacts"]];
                let ids = places.into_iter().filter_map(Value::as_str);
                changes.redacted.extend(ids.map(str::to_owned));
            }
            (Some(kind), Some(state_key)) if Kind::of_event_type(kind).is_some() => {
                changes.rule_keys.insert(rule_key(kind, state_key));
            }
            _ => {}
        }
    }
    (changes.needs_whole_read || changes.names_rules()).then_some(changes)
}

async fn sync(homeserver: &Homeserver, since: Option<&str>) -> Result<RoomActivity> {
    let kinds = [TYPE_PATTERNS.as_slice(), &[TOMBSTONE]].concat();
    let call = async {
        match since {
            Some(since) => homeserver.wait_for_events(since, &kinds).await,
            None => homeserver.start_of_watch().await,
        }
    };
    let too_slow = |_| Err(Error::Upstream("Synapse did not answer in time".into()));
    timeout(SYNC_TIMEOUT, call).await.unwrap_or_else(too_slow)
}

fn ask_for_whole_reads(inboxes: &Inboxes) {
    for inbox in inboxes.lock().values() {
        inbox.add(Changes::whole());
    }
}

/// Fills the inboxes, without end. It has the lists read whole once it has a token, so that no
/// change can fall between that read and the first sync.
pub async fn watch_lists(homeserver: Arc<Homeserver>, inboxes: Arc<Inboxes>) {
    let (mut since, mut failures) = (None::<String>, 0);
    loop {
        let started = Instant::now();
        match sync(&homeserver, since.as_deref()).await {
            Ok(activity) => {
                if since.is_none() || failures >= FAILURES_BEFORE_POLLING {
                    ask_for_whole_reads(&inboxes);
                }
                for inbox in inboxes.lock().values() {
                    for (place, room) in inbox.rooms().iter().enumerate() {
                        match changes_in(&activity.rooms, room) {
                            Some(changes) if place == 0 => inbox.add(changes),
                            // A room that has been replaced has a new rule, or a new tombstone.
                            Some(_) => inbox.add(Changes::whole()),
                            None => {}
                        }
                    }
                }
                (since, failures) = (Some(activity.next_batch), 0);
                sleep_until(started + MIN_INTERVAL).await;
            }
            Err(error) => {
                failures += 1;
                if failures == FAILURES_BEFORE_POLLING {
                    tracing::warn!(%error, "cannot watch the policy lists; the stored copy stays in force");
                }
                if failures >= FAILURES_BEFORE_POLLING {
                    ask_for_whole_reads(&inboxes);
                }
                if error.has_status(&[400]) {
                    since = None;
                }
                sleep(Duration::from_secs(failures.min(MAX_PAUSE_SECONDS))).await;
            }
        }
    }
}
