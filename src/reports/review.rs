//! What a moderator can read about reports: the list, and one report with its evidence.
//! The caller decides who may ask.

use std::{cmp::Reverse, collections::HashMap};

use futures_util::future::try_join_all;
use ruma_common::RoomId;
use serde_json::Value;

use super::{Entry, Kind, Report, Reports};
use crate::matrix::{
    Error, Result,
    names::{MEMBER, MESSAGE},
};

/// How many reports of one page are brought up to date from Synapse.
const MAX_REFRESHED: usize = 100;
const CALLS_AT_ONCE: usize = 4;
/// How many of a room's newest events are read.
const MAX_EVENTS: usize = 200;
const ENCRYPTED: &str = "m.room.encrypted";

/// Which reports to list.
pub struct Query {
    /// Only those about this user, room, server or event.
    pub about: Option<String>,
    pub only_open: bool,
    pub offset: usize,
    pub limit: usize,
}

/// One page of the list.
pub struct Page {
    pub entries: Vec<Entry>,
    /// How many reports match, on all pages.
    pub total: usize,
}

/// All that is known about one report.
pub struct Details {
    pub entry: Entry,
    pub reason: Option<String>,
    /// The reported event as the reporter saw it, while that is kept.
    pub evidence: Option<Value>,
    /// Whether the report's room is encrypted, so that what people write there cannot be read.
    pub encrypted: bool,
    /// The newest messages in the report's room, oldest first.
    pub messages: Vec<Value>,
}

/// Whether a report names this ID, as its entity or as the reported event's sender.
pub(super) fn is_about(report: &Report, id: &str) -> bool {
    report.subject() == id || report.entity == id
}

/// Open reports come first. Those about one subject stand together, and newer come before older.
fn sort_for_review(entries: &mut [Entry]) {
    let group = |report: &Report| (report.closure.is_some(), report.subject().to_owned());
    let mut newest = HashMap::new();
    for Entry { report, .. } in entries.iter() {
        let time = newest.entry(group(report)).or_insert(report.created_at);
        *time = report.created_at.max(*time);
    }
    entries.sort_by_cached_key(|Entry { report, .. }| {
        let group = group(report);
        (
            group.0,
            Reverse(newest[&group]),
            group.1,
            Reverse(report.created_at),
        )
    });
}

impl Reports {
    /// Lists reports from the store. Synapse is asked only about the page's first `MAX_REFRESHED`
    /// open reports that nobody is known to have answered, and once about each old event report
    /// when the query names a user.
    pub async fn list(&self, query: &Query) -> Result<Page> {
        // Without Synapse, the list would call every report unanswered.
        self.context.homeserver.service_account().await?;
        let mut entries = self.all().await?;
        if let Some(id) = &query.about {
            // An earlier release did not store a reported event's sender.
            for entry in &mut entries {
                if id.starts_with('@') && entry.report.kind == Kind::Event {
                    self.index_if_old(entry).await?;
                }
            }
            entries.retain(|entry| is_about(&entry.report, id));
        }
        if query.only_open {
            entries.retain(|entry| entry.report.closure.is_none());
        }
        sort_for_review(&mut entries);
        let total = entries.len();
        entries.drain(..query.offset.min(total));
        entries.truncate(query.limit);

        let mut waiting: Vec<&mut Entry> = entries.iter_mut().collect();
        waiting.retain(|entry| entry.report.closure.is_none() && !entry.report.answered);
        waiting.truncate(MAX_REFRESHED);
        for batch in waiting.chunks_mut(CALLS_AT_ONCE) {
            let mut refreshes = Vec::new();
            for entry in batch {
                refreshes.push(self.refresh(entry));
            }
            try_join_all(refreshes).await?;
        }
        Ok(Page { entries, total })
    }

    /// Finds a report by its room's ID or by its own.
    pub async fn find(&self, room_or_id: &str) -> Result<Entry> {
        let id = match self.own_rooms.get(room_or_id) {
            Some(id) => id.to_string(),
            // PostgreSQL takes no null character.
            None => room_or_id.replace('\0', " "),
        };
        match self.reports.get(&id).await? {
            Some(report) => Ok(Entry { id, report }),
            None => Err(Error::not_found("No report has this room or ID.")),
        }
    }

    /// Gives one report with its evidence, and records that `actor` has read it.
    pub async fn show(&self, mut entry: Entry, actor: &str) -> Result<Details> {
        self.audit(actor, "report.show", &entry).await?;
        self.index_if_old(&mut entry).await?;
        let mut messages = self.refresh(&mut entry).await?;
        messages.retain(|event| event["type"] != MEMBER);
        let evidence = self.evidence_of(&entry.id).await?;
        let reason = match &evidence {
            Some(evidence) => Some(evidence.reason.clone()),
            None => self
                .mixin_in_room(&entry.report)
                .await?
                .map(|mixin| mixin.reason),
        };
        let encrypted = match entry.report.room() {
            Some(room) => self.context.homeserver.is_encrypted(room).await?,
            None => false,
        };
        Ok(Details {
            encrypted,
            reason,
            evidence: evidence.and_then(|evidence| evidence.event()),
            messages,
            entry,
        })
    }

    async fn recent_events(&self, room: &RoomId) -> Result<Vec<Value>> {
        let kinds = [MEMBER, MESSAGE, ENCRYPTED];
        match self
            .context
            .homeserver
            .latest_events(room, &kinds, MAX_EVENTS)
            .await
        {
            Err(error) if error.has_status(&[400, 404]) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// Notes whether a moderator has joined or answered, and returns the room's newest events.
    pub(super) async fn refresh(&self, entry: &mut Entry) -> Result<Vec<Value>> {
        let Some(room) = entry.report.room() else {
            return Ok(Vec::new());
        };
        let service = self.context.homeserver.service_account().await?;
        let events = self.recent_events(room).await?;
        let (mut joined, mut answered) = (false, false);
        for event in &events {
            if event["sender"] == entry.report.reporter || event["sender"] == service.user() {
                continue;
            }
            answered |= event["type"] != MEMBER;
            joined |= answered || event["content"]["membership"] == "join";
        }
        if joined && !entry.report.joined || answered && !entry.report.answered {
            let note = |report: &mut Report| {
                report.joined |= joined;
                report.answered |= answered;
            };
            entry.report = self.change(&entry.id, note).await?;
        }
        Ok(events)
    }
}
