//! Works out from two successive syncs how much of a room's counts is spam. No I/O.
//!
//! The real count can rise by no more than the new events that are not spam. Where Synapse's count
//! has risen by all the new events, or all of them are of one kind, that settles it.

use super::values::{Count, Counts};

/// What is known of one user's counts in one room, at one place in their syncs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Baseline {
    /// The place in Synapse's stream of events.
    pub position: u64,
    /// Synapse's own counts there.
    pub given: Counts,
    /// The part of those that is spam.
    pub hidden: Counts,
    /// Whether `given` may include events that only the next sync will show.
    ///
    /// Synapse reads the counts a moment after it has fixed a sync's token. A real message that
    /// arrives in between raises the count early, and can be mistaken for spam. The mistake shows
    /// when a later sync has more new events than its counts have risen by.
    pub may_be_early: bool,
    /// Events after `position` that syncs have shown already.
    pub carried: NewEvents,
}

/// Other users' events, by whether they are suppressed for this user.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NewEvents {
    pub spam: usize,
    pub others: usize,
}

/// What one sync shows of a room.
#[derive(Clone, Debug, Default)]
pub struct Activity {
    pub events: NewEvents,
    /// How many of `events.others` are of a kind that does not notify, such as reactions.
    pub quiet_events: usize,
    /// How many of `events.others` mention the user.
    pub mentions: usize,
    /// The timeline has every event since the last sync, and receipts are not filtered out.
    pub is_complete: bool,
    /// It has a receipt or a membership event of the user's own, which can clear any counts.
    pub has_read: bool,
    pub redacts_spam: bool,
}

/// What a sync shows about the spam in its counts.
#[derive(Debug, PartialEq)]
pub enum Inference {
    /// The spam in this reply's counts, and what the next sync can build on.
    Known { hidden: Counts, next: Baseline },
    /// Synapse must say which of the events since the baseline have notified.
    AskAboutNew,
    /// The baseline is of no use any more.
    AskAboutAll,
}

/// Compares a sync with the baseline that the previous one left.
///
/// `given` are Synapse's counts in a sync whose token is at `position`.
pub fn infer(before: &Baseline, given: &Counts, position: u64, activity: &Activity) -> Inference {
    let spam = before.carried.spam + activity.events.spam;
    let others = before.carried.others + activity.events.others;
    let settled = |hidden: Counts| {
        let may_be_early = !hidden.is_empty() && (before.may_be_early || hidden != before.hidden);
        let carried = NewEvents::default();
        let next = Baseline {
            position,
            given: given.clone(),
            hidden: hidden.clone(),
            may_be_early,
            carried,
        };
        Inference::Known { hidden, next }
    };
    if given.is_empty() || activity.is_complete && spam == 0 && before.hidden.is_empty() {
        return settled(Counts::default());
    }
    if activity.has_read {
        return Inference::AskAboutAll;
    }
    if activity.redacts_spam {
        // Synapse may or may not go on counting a redacted event. The real count is as it was.
        if activity.is_complete && others == 0 {
            return settled(given.minus(&before.given.minus(&before.hidden)));
        }
        return Inference::AskAboutAll;
    }
    if !before.given.minus(given).is_empty() {
        return Inference::AskAboutAll;
    }
    if !activity.is_complete {
        return Inference::AskAboutNew;
    }

    let rise = given.minus(&before.given);
    let risen = rise.total();
    let in_one_thread = rise
        .threads()
        .next()
        .filter(|_| rise.threads().count() == 1);
    let with_spam = |highlights| {
        let new = in_one_thread.map(|thread| {
            (
                thread.clone(),
                Count {
                    all: spam,
                    highlights,
                },
            )
        });
        before.hidden.plus(&Counts::from_iter(new))
    };
    if risen.all > spam + others {
        // The counts are ahead of the timeline. The next sync brings the rest.
        let highlights = risen.highlights.saturating_sub(risen.all - spam);
        let next = Baseline {
            carried: NewEvents { spam, others },
            ..before.clone()
        };
        return Inference::Known {
            hidden: with_spam(highlights),
            next,
        };
    }
    // A sync omits the redactions of users who are ignored. So a rise that falls short can be a
    // real highlight or notification that has taken the place of redacted spam.
    if before.hidden.total().highlights > 0 && risen.highlights < activity.mentions {
        return Inference::AskAboutAll;
    }
    let may_notify = others - activity.quiet_events;
    if !before.hidden.is_empty() && may_notify > 0 && risen.all < spam + may_notify {
        return Inference::AskAboutNew;
    }
    let have_all_notified = risen.all == spam + others;
    if before.may_be_early && !have_all_notified {
        return Inference::AskAboutNew;
    }
    if spam == 0 || rise.is_empty() {
        return settled(before.hidden.clone());
    }
    if others == 0 {
        return settled(before.hidden.plus(&rise));
    }
    match risen.highlights {
        _ if !have_all_notified || in_one_thread.is_none() => Inference::AskAboutNew,
        0 => settled(with_spam(0)),
        highlights if highlights == risen.all => settled(with_spam(spam)),
        _ => Inference::AskAboutNew,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts([all, highlights]: [usize; 2]) -> Counts {
        Counts::from_iter([(None, Count { all, highlights })])
    }

    fn complete(spam: usize, others: usize) -> Activity {
        Activity {
            events: NewEvents { spam, others },
            is_complete: true,
            ..Activity::default()
        }
    }

    /// Ten notifications, of which two highlights are spam.
    fn baseline() -> Baseline {
        Baseline {
            given: counts([10, 3]),
            hidden: counts([2, 2]),
            ..Baseline::default()
        }
    }

    fn outcome(before: &Baseline, given: [usize; 2], activity: &Activity) -> String {
        match infer(before, &counts(given), 1, activity) {
            Inference::Known { hidden, .. } => {
                format!("{} {}", hidden.total().all, hidden.total().highlights)
            }
            question => format!("{question:?}"),
        }
    }

    #[test]
    fn synapse_is_asked_only_what_two_syncs_leave_open() {
        let redacting = |others| Activity {
            redacts_spam: true,
            ..complete(0, others)
        };
        let reacting = |others, quiet_events| Activity {
            quiet_events,
            ..complete(0, others)
        };
        let mentioning = Activity {
            mentions: 1,
            ..complete(0, 1)
        };
        let reading = Activity {
            has_read: true,
            ..complete(0, 1)
        };
        for (case, given, activity, expected) in [
            ("spam alone", [12, 4], complete(2, 0), "4 3"),
            ("spam that did not notify", [10, 3], complete(2, 0), "2 2"),
            ("messages alone", [13, 4], complete(0, 3), "2 2"),
            ("a message and reactions", [11, 4], reacting(3, 2), "2 2"),
            ("a mention", [11, 4], mentioning.clone(), "2 2"),
            (
                "a mention and no new highlight",
                [11, 3],
                mentioning,
                "AskAboutAll",
            ),
            ("reactions alone", [10, 3], reacting(2, 2), "2 2"),
            (
                "a message and no rise",
                [10, 3],
                reacting(2, 1),
                "AskAboutNew",
            ),
            ("both, all notifying", [13, 3], complete(2, 1), "4 2"),
            ("both, all highlighting", [13, 6], complete(2, 1), "4 4"),
            (
                "both, one highlighting",
                [13, 4],
                complete(2, 1),
                "AskAboutNew",
            ),
            (
                "both, one notifying",
                [11, 3],
                complete(2, 1),
                "AskAboutNew",
            ),
            ("a gap", [11, 3], Activity::default(), "AskAboutNew"),
            (
                "counts ahead of the timeline",
                [12, 4],
                complete(1, 0),
                "3 2",
            ),
            ("all read", [0, 0], reading.clone(), "0 0"),
            ("one read and one new", [10, 3], reading, "AskAboutAll"),
            (
                "a fall without a receipt",
                [9, 3],
                complete(0, 0),
                "AskAboutAll",
            ),
            (
                "redacted and no longer counted",
                [9, 2],
                redacting(0),
                "1 1",
            ),
            ("redacted and still counted", [10, 2], redacting(0), "2 1"),
            (
                "redacted beside a new message",
                [10, 2],
                redacting(1),
                "AskAboutAll",
            ),
        ] {
            assert_eq!(outcome(&baseline(), given, &activity), expected, "{case}");
        }
    }

    #[test]
    fn a_message_that_was_counted_early_is_not_left_hidden() {
        let step = |given| match infer(&baseline(), &counts(given), 1, &complete(1, 0)) {
            Inference::Known { next, .. } => next,
            question => panic!("{question:?}"),
        };
        // The spam did not notify, and the rise was a message of the next sync.
        assert_eq!(
            outcome(&step([11, 3]), [11, 3], &complete(0, 1)),
            "AskAboutNew"
        );
        // Both notified.
        assert_eq!(outcome(&step([12, 3]), [12, 3], &complete(0, 1)), "3 2");
    }
}
