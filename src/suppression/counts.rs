//! Takes suppressed events out of unread counts.
//!
//! A receipt cuts a prefix off a thread, so a count of n means that thread's n newest
//! notifications. Synapse lists those, which makes the correction exact without any receipt.

use std::collections::BTreeMap;

use foldhash::HashSet;
use ruma_common::RoomId;

use super::{Suppression, ledger::Notification};
use crate::{
    homeserver::{Identity, Viewer},
    json::Json,
    matrix::Result,
    rewrite::{Edits, Room},
    wire::Pace,
};

const KEYS: [&str; 2] = ["notification_count", "highlight_count"];
const THREAD_KEYS: [&str; 2] =
    ["unread_thread_notifications", "org.matrix.msc3773.unread_thread_notifications"];

/// Highlights are part of `all`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub all: usize,
    pub highlights: usize,
}

/// A room's counts as Synapse gave them, by thread root. `None` is the main timeline, or the whole
/// room where no thread is listed.
pub type Counts = BTreeMap<Option<String>, Count>;

/// The notifications that `counts` stand for, out of a list that runs from the newest.
pub fn unread<'a>(counts: &Counts, notifications: &'a [Notification]) -> Vec<&'a Notification> {
    let mut left = counts.clone();
    let is_unread = |notification: &&Notification| {
        let Some(left) = left.get_mut(&notification.counted_under(counts)) else {
            return false;
        };
        // Synapse keeps read highlights long after it has dropped the rest, so each has its own quota.
        let quota = if notification.highlight {
            left.highlights.min(left.all)
        } else {
            left.all.saturating_sub(left.highlights)
        };
        if quota > 0 {
            left.all -= 1;
            left.highlights -= usize::from(notification.highlight);
        }
        quota > 0
    };
    notifications.iter().filter(is_unread).collect()
}

/// The objects in a room's entry that hold counts.
fn holders_in(room: Json<'_>) -> Vec<(Option<String>, Json<'_>)> {
    let [main, stable, unstable] = room.pick(["unread_notifications", THREAD_KEYS[0], THREAD_KEYS[1]]);
    let threads = [stable, unstable].into_iter().flatten().flat_map(Json::members);
    // Sliding sync has them in the entry itself.
    threads
        .map(|(root, holder)| (Some(root.into_owned()), holder))
        .chain([(None, main.unwrap_or(room))])
        .collect()
}

fn read(holder: Json) -> Count {
    let [all, highlights] = holder.pick(KEYS).map(|number| number.and_then(Json::decode).unwrap_or(0));
    Count { all, highlights }
}

impl Suppression {
    pub(super) async fn correct_counts(
        &self,
        rooms: &[&Room<Json<'_>>],
        with_marks: &HashSet<&RoomId>,
        caller: &Identity,
        viewer: &Viewer,
        edits: &mut Edits,
    ) -> Result<()> {
        let (mut holders, mut pace) = (Vec::new(), Pace::default());
        for room in rooms {
            holders.push(holders_in(room.json));
            pace.after(room.json.bytes().len()).await;
        }
        let counts = holders
            .iter()
            .map(|holders| holders.iter().map(|(thread, holder)| (thread.clone(), read(*holder))).collect());
        let given: Vec<_> = rooms
            .iter()
            .zip(counts)
            .map(|(room, counts)| (&*room.id, counts, with_marks.contains(&*room.id)))
            .collect();
        let hidden = self.hidden_counts(caller, &viewer.credentials, &given).await?;

        for (holders, hidden) in holders.iter().zip(hidden) {
            for (holder, less) in
                holders.iter().filter_map(|(thread, holder)| Some((holder, hidden.get(thread)?)))
            {
                let before = read(*holder);
                let highlights = before.highlights.saturating_sub(less.highlights);
                let all = before.all.saturating_sub(less.all).max(highlights);
                for (old, new) in holder.pick(KEYS).into_iter().zip([all, highlights]) {
                    old.inspect(|old| edits.replace(*old, new.to_string()));
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_stands_for_the_newest_notifications_of_its_thread() {
        // Newest first. Capitals are highlights, and `t` is in a thread.
        let list: Vec<_> = ["a", "t", "B", "c", "D", "e"].map(Notification::example).into();
        let thread = Some("$root".to_owned());
        for (counts, expected) in [
            (vec![(None, 0, 0)], ""),
            (vec![(None, 3, 1)], "atB"),
            (vec![(None, 3, 1), (thread.clone(), 1, 0)], "atBc"),
            (vec![(None, 0, 0), (thread, 1, 0)], "t"),
            (vec![(None, 9, 1)], "atBce"),
            (vec![(None, 1, 5)], "B"),
        ] {
            let counts = counts
                .into_iter()
                .map(|(thread, all, highlights)| (thread, Count { all, highlights }))
                .collect();
            assert_eq!(
                unread(&counts, &list).iter().map(|it| &*it.event).collect::<String>(),
                expected,
                "{counts:?}"
            );
        }
    }
}
