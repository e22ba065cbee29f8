//! Finds the spam in a user's counts when `infer` cannot, by reading their `/notifications` from
//! Synapse and checking each against the verdicts.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ruma_common::OwnedRoomId;
use serde_json::json;

use super::{
    infer::Baseline,
    notifications::{Listing, Notification, find_unread},
    shared_baseline::SharedBaseline,
    values::{Counts, RoomEntry},
};
use crate::{
    homeserver::{Credentials, Homeserver},
    json::Json,
    matrix::{Result, now_ms, unique_id},
    suppression::{Suppression, verdicts::RoomSpam},
};

/// How far Synapse's clock may be behind the sidecar's.
const CLOCK_MARGIN_MS: i64 = 2000;
/// Synapse sums up notifications every 30 seconds, and later when it is busy.
const SUMMARY_INTERVAL_MS: i64 = 60_000;
/// The first page reaches this far past the room's spam, and is never larger than `MAX_FIRST_PAGE`.
const PAGE_MARGIN: usize = 12;
const MAX_FIRST_PAGE: usize = 100;

/// Which of a room's notifications are in doubt.
pub enum Scope {
    /// Those after the baseline. `events` has the IDs of all events since, if they are known.
    After {
        baseline: Baseline,
        events: Option<HashSet<String>>,
    },
    /// The room has no spam but among these events, which came after `since` and are all unread.
    FirstSpam {
        since: u64,
        events: HashSet<String>,
    },
    All,
}

/// What is to be found out about one room.
pub struct Question {
    pub room: OwnedRoomId,
    pub given: Counts,
    pub spam: RoomSpam,
    pub scope: Scope,
    /// Where the answer goes.
    pub shared: SharedBaseline,
}

/// The lookups for one sync. They go on if the sync cannot wait, for the sake of the next one.
pub struct Lookup {
    pub suppression: Arc<Suppression>,
    pub user: String,
    pub credentials: Credentials,
    /// The sync's own `since`.
    pub since: Option<String>,
    /// The position of its `next_batch`.
    pub position: Option<u64>,
    /// Whether its counts have every thread apart.
    pub splits_threads: bool,
    pub questions: Vec<Question>,
}

impl Lookup {
    /// Fills in each question's baseline.
    pub async fn run(&self) -> Result<()> {
        let mut listing = Listing::new(
            &self.suppression,
            &self.user,
            &self.credentials,
            self.position,
        );
        let mut open = Vec::new();
        for question in &self.questions {
            match self.answer_from_new(question, &mut listing).await? {
                Some(baseline) => question.shared.fill(baseline),
                None => open.push(question),
            }
        }
        let mut by_thread = None;
        for question in &open {
            let page = question
                .given
                .total()
                .all
                .min(question.spam.events + PAGE_MARGIN)
                .min(MAX_FIRST_PAGE);
            if listing.entries.len() < page {
                listing.read_more(page).await?;
            }
            let has_no_spam = || listing.in_room(&question.room).all(|entry| !entry.is_spam);
            if has_passed_all_spam(question, &listing) && has_no_spam() {
                question
                    .shared
                    .fill(self.baseline(question, Counts::default()));
                continue;
            }
            if by_thread.is_none() {
                by_thread = Some(self.counts_by_thread(&open).await?);
            }
            let counts = by_thread
                .as_ref()
                .and_then(|rooms| rooms.get(&question.room));
            // Counts that have changed since the sync say nothing about those in it.
            if let Some(counts) = counts.filter(|counts| counts.total() == question.given.total()) {
                let hidden = unread_spam(question, counts, &mut listing).await?;
                question
                    .shared
                    .fill(self.baseline(question, self.as_shown(hidden)));
            }
        }
        Ok(())
    }

    fn as_shown(&self, counts: Counts) -> Counts {
        if self.splits_threads {
            counts
        } else {
            counts.merged()
        }
    }

    fn baseline(&self, question: &Question, hidden: Counts) -> Baseline {
        Baseline {
            position: self.position.unwrap_or(0),
            given: question.given.clone(),
            hidden,
            may_be_early: true,
            ..Baseline::default()
        }
    }

    /// The answer, if the newest notifications are enough to give it.
    async fn answer_from_new(
        &self,
        question: &Question,
        listing: &mut Listing<'_>,
    ) -> Result<Option<Baseline>> {
        let (position, events) = match &question.scope {
            Scope::All => return Ok(None),
            Scope::After { baseline, events } => (baseline.position, events.as_ref()),
            Scope::FirstSpam { since, events } => (*since, Some(events)),
        };
        let new = match events {
            Some(events) => notifications_among(question, events, position, listing).await?,
            None => notifications_after(question, position, listing).await?,
        };
        let Some(new) = new else { return Ok(None) };

        let (mut notified, mut spam) = (Counts::default(), Counts::default());
        for notification in new {
            let Some(thread) = notification
                .thread
                .clone()
                .or((!self.splits_threads).then_some(None))
            else {
                return Ok(None);
            };
            notified.add(thread.clone(), notification.count());
            if notification.is_spam {
                spam.add(thread, notification.count());
            }
        }
        let (notified, spam) = (self.as_shown(notified), self.as_shown(spam));
        let next = match &question.scope {
            Scope::After { baseline, .. } => Baseline {
                position: self.position.unwrap_or(0),
                given: baseline.given.plus(&notified),
                hidden: baseline.hidden.plus(&spam),
                ..Baseline::default()
            },
            _ => self.baseline(question, spam),
        };
        // A count that falls short of its notifications has been read, or was taken too early.
        let is_consistent =
            next.given.minus(&question.given).is_empty() && notified.minus(&next.given).is_empty();
        Ok(is_consistent.then_some(next))
    }

    /// A sum over threads does not show which of them a receipt has cleared, so for a client that
    /// gets sums the same sync is made again with the threads apart.
    async fn counts_by_thread(
        &self,
        questions: &[&Question],
    ) -> Result<HashMap<OwnedRoomId, Counts>> {
        if self.splits_threads {
            return Ok(questions
                .iter()
                .map(|question| (question.room.clone(), question.given.clone()))
                .collect());
        }
        let rooms: Vec<_> = questions
            .iter()
            .map(|question| question.room.clone())
            .collect();
        let homeserver = &self.suppression.context.homeserver;
        read_counts_by_thread(homeserver, &self.credentials, &rooms, self.since.as_deref()).await
    }
}

/// Synapse's own counts in these rooms, with every thread apart. With `since`, it leaves out the
/// rooms in which nothing has happened.
pub async fn read_counts_by_thread(
    homeserver: &Homeserver,
    credentials: &Credentials,
    rooms: &[OwnedRoomId],
    since: Option<&str>,
) -> Result<HashMap<OwnedRoomId, Counts>> {
    let filter = json!({
        "room": {
            "rooms": rooms,
            "timeline": { "limit": 1, "unread_thread_notifications": true },
            "state": { "not_types": ["*"] },
        },
        // Synapse would answer a filter that it has seen from its cache.
        "presence": { "not_types": ["*", unique_id()] },
        "account_data": { "not_types": ["*"] },
    });
    let mut parameters = vec![("filter", filter.to_string())];
    parameters.extend(since.map(|since| ("since", since.to_owned())));
    let reply = homeserver.sync_now(credentials, &parameters).await?;
    let joined = Json::parse(&reply)?
        .path(&["rooms", "join"])
        .into_iter()
        .flat_map(Json::members);
    Ok(joined
        .filter_map(|(room, entry)| Some((room.parse().ok()?, Counts::read(&RoomEntry::of(entry)))))
        .collect())
}

/// The room's notifications among `events`, which all came after `position`.
async fn notifications_among(
    question: &Question,
    events: &HashSet<String>,
    position: u64,
    listing: &mut Listing<'_>,
) -> Result<Option<Vec<Notification>>> {
    loop {
        let (new, older): (Vec<_>, Vec<_>) = listing
            .in_room(&question.room)
            .cloned()
            .partition(|entry| events.contains(&entry.event));
        if new.len() == events.len() || !older.is_empty() || listing.reaches(position) {
            return Ok(Some(new));
        }
        if !listing.read_more(events.len()).await? {
            return Ok(None);
        }
    }
}

/// The room's notifications after `position`. Synapse lists no positions, so the first older one is
/// asked for by itself.
async fn notifications_after(
    question: &Question,
    position: u64,
    listing: &mut Listing<'_>,
) -> Result<Option<Vec<Notification>>> {
    let first_older = listing.newest_up_to(position).await?;
    while !listing.reaches(position) {
        if !listing.read_more(2 * PAGE_MARGIN).await? {
            return Ok(None);
        }
    }
    let new = listing
        .entries
        .iter()
        .take_while(|entry| Some(&entry.event) != first_older.as_ref());
    Ok(Some(
        new.filter(|entry| entry.room == question.room)
            .cloned()
            .collect(),
    ))
}

/// Whether the listing has gone back past every suppressed event of the room.
fn has_passed_all_spam(question: &Question, listing: &Listing) -> bool {
    let found = listing
        .in_room(&question.room)
        .filter(|entry| entry.is_spam)
        .count();
    let is_too_old =
        |entry: &Notification| entry.received_at < question.spam.earliest - CLOCK_MARGIN_MS;
    found >= question.spam.events
        || listing.reaches(0)
        || listing.entries.last().is_some_and(is_too_old)
}

/// The spam among the notifications that `by_thread` stands for.
async fn unread_spam(
    question: &Question,
    by_thread: &Counts,
    listing: &mut Listing<'_>,
) -> Result<Counts> {
    let room = &question.room;
    while !find_unread(by_thread, listing.in_room(room)).is_explained
        && !has_passed_all_spam(question, listing)
        && listing.read_more(PAGE_MARGIN).await?
    {}
    let as_counted = find_unread(by_thread, listing.in_room(room)).spam;
    let unread_in_main = by_thread.get(&None).all;
    if unread_in_main == 0 || as_counted.threads().all(Option::is_none) {
        return Ok(as_counted);
    }

    // Until it next sums a room up, Synapse can count the main timeline's newest notifications under
    // a thread. Those must not make spam look unread there. They show as missing from the main count.
    listing.read_more(PAGE_MARGIN).await?;
    let in_main = || {
        listing
            .in_room(room)
            .filter(|entry| !matches!(entry.thread, Some(Some(_))))
    };
    let mut misplaced = in_main()
        .filter(|entry| entry.received_at > now_ms() - SUMMARY_INTERVAL_MS)
        .count();
    if listing.reaches(0) {
        misplaced = misplaced.min(in_main().count().saturating_sub(unread_in_main));
    }
    Ok(find_unread(
        &by_thread.with_threads_lowered_by(misplaced),
        listing.in_room(room),
    )
    .spam)
}
