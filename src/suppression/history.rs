//! The silenced events in order of time, with running totals. A summary of the last day is read from
//! these, and so costs the same however many verdicts there are.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use foldhash::HashMap;

use super::{detect::Reason, verdict::Verdict};
use crate::matrix::{DAY_MS, HOUR_MS};

/// A number of events for each detector, at the index `reason as usize`.
pub type ByDetector = [usize; Reason::ALL.len()];

/// An event's time and its ID.
pub type Position = (i64, Box<str>);

/// What was silenced in one hour.
pub struct HourTotals {
    /// When the hour began.
    pub start: i64,
    pub by_detector: ByDetector,
}

/// What was silenced of one sender.
pub struct SenderTotals {
    pub sender: String,
    pub events: usize,
    pub by_detector: ByDetector,
}

/// The senders in order of their number of silenced events.
#[derive(Default)]
struct Ranking {
    totals: HashMap<Arc<str>, ByDetector>,
    order: BTreeSet<(Reverse<usize>, Arc<str>)>,
}

impl Ranking {
    fn change(&mut self, verdict: &Verdict, by: isize) {
        let (Some(sender), Some(reason)) = (verdict.sender.as_deref(), verdict.reason) else {
            return;
        };
        let known = self.totals.remove_entry(sender);
        let (sender, mut totals) = known.unwrap_or_else(|| (sender.into(), ByDetector::default()));
        self.order
            .remove(&(Reverse(totals.iter().sum()), sender.clone()));
        totals[reason as usize] = totals[reason as usize].saturating_add_signed(by);
        let events = totals.iter().sum();
        if events > 0 {
            self.order.insert((Reverse(events), sender.clone()));
            self.totals.insert(sender, totals);
        }
    }
}

/// The events that are or were silenced. The totals leave out those that were undone.
pub struct History {
    by_time: BTreeMap<Position, Arc<Verdict>>,
    by_hour: BTreeMap<i64, ByDetector>,
    ranking: Ranking,
    /// The ranking has the events from this time on.
    ranked_since: i64,
}

fn start_of_hour(time: i64) -> i64 {
    time.saturating_sub(time.rem_euclid(HOUR_MS))
}

/// The position before all events of this time.
fn start_of(time: i64) -> Position {
    (time, Box::default())
}

impl History {
    /// Starts empty.
    pub fn new(now: i64) -> Self {
        Self {
            by_time: BTreeMap::new(),
            by_hour: BTreeMap::new(),
            ranking: Ranking::default(),
            ranked_since: now - DAY_MS,
        }
    }

    /// Follows a change of one event's verdict.
    pub fn replace(&mut self, event: &str, old: Option<&Arc<Verdict>>, new: Option<&Arc<Verdict>>) {
        if let Some(old) = old {
            self.by_time.remove(&(old.at, event.into()));
            self.change_totals(old, -1);
        }
        if let Some(new) = new.filter(|new| new.detector().is_some()) {
            self.by_time.insert((new.at, event.into()), new.clone());
            self.change_totals(new, 1);
        }
    }

    fn change_totals(&mut self, verdict: &Verdict, by: isize) {
        let Some(reason) = verdict.reason else {
            return;
        };
        let hour = start_of_hour(verdict.at);
        let totals = self.by_hour.entry(hour).or_default();
        totals[reason as usize] = totals[reason as usize].saturating_add_signed(by);
        if *totals == ByDetector::default() {
            self.by_hour.remove(&hour);
        }
        if verdict.at >= self.ranked_since {
            self.ranking.change(verdict, by);
        }
    }

    /// Takes the events that have become a day old out of the ranking of senders.
    pub fn advance_to(&mut self, now: i64) {
        let since = (now - DAY_MS).max(self.ranked_since);
        for (_, verdict) in self
            .by_time
            .range(start_of(self.ranked_since)..start_of(since))
        {
            self.ranking.change(verdict, -1);
        }
        self.ranked_since = since;
    }

    /// The present hour and the 23 before it, oldest first.
    pub fn last_day(&self, now: i64) -> Vec<HourTotals> {
        let totals_of = |hours_ago: i64| {
            let start = start_of_hour(now) - hours_ago * HOUR_MS;
            let by_detector = self.by_hour.get(&start).copied().unwrap_or_default();
            HourTotals { start, by_detector }
        };
        (0..24).rev().map(totals_of).collect()
    }

    /// The senders with the most silenced events in the last 24 hours.
    pub fn top_senders(&mut self, now: i64, most: usize) -> Vec<SenderTotals> {
        self.advance_to(now);
        let top = self.ranking.order.iter().take(most);
        top.map(|(Reverse(events), sender)| SenderTotals {
            sender: sender.to_string(),
            events: *events,
            by_detector: self.ranking.totals.get(sender).copied().unwrap_or_default(),
        })
        .collect()
    }

    /// The events from the time `since` to just before a position, newest first.
    pub fn newest_first(
        &self,
        since: i64,
        before: Option<Position>,
    ) -> impl Iterator<Item = (&str, &Arc<Verdict>)> {
        let end = before.unwrap_or_else(|| start_of(i64::MAX));
        let events = self.by_time.range(..end).rev();
        events
            .take_while(move |((at, _), _)| *at >= since)
            .map(|((_, event), verdict)| (&**event, verdict))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(128))]

        #[test]
        fn the_totals_agree_with_a_count_after_any_changes(
            changes in prop::collection::vec((0..12u8, 0..4u8, 0..40i64, prop::option::of(0..3usize)), 0..60),
        ) {
            let mut now = 30 * HOUR_MS;
            let (mut history, mut verdicts) = (History::new(now), BTreeMap::new());
            for (event, sender, hour, reason) in changes {
                let mut verdict = Verdict::notifying("!r".parse().unwrap(), &format!("@{sender}"), hour * HOUR_MS + 1);
                verdict.reason = reason.map(|index| Reason::ALL[index]);
                let (event, verdict) = (format!("${event}"), Arc::new(verdict));
                let old = verdicts.insert(event.clone(), verdict.clone());
                history.replace(&event, old.as_ref(), Some(&verdict));
                now += HOUR_MS / 4;
                history.advance_to(now);
            }
            let silenced = || verdicts.values().filter(|verdict| verdict.reason.is_some());
            for hour in history.last_day(now) {
                let expected = silenced().filter(|verdict| verdict.at == hour.start + 1).count();
                prop_assert_eq!(hour.by_detector.iter().sum::<usize>(), expected);
            }
            let recent = || silenced().filter(|verdict| verdict.at >= now - DAY_MS);
            let top = history.top_senders(now, 10);
            prop_assert!(top.is_sorted_by_key(|totals| Reverse(totals.events)));
            prop_assert_eq!(top.iter().map(|totals| totals.events).sum::<usize>(), recent().count());
            for totals in top {
                prop_assert_eq!(totals.events, recent().filter(|verdict| verdict.is_from(&totals.sender)).count());
            }
            prop_assert_eq!(history.newest_first(0, None).count(), silenced().count());
        }
    }
}
