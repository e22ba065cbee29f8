//! The index of reports by their subject, which says how many users have reported someone.

use std::sync::Arc;

use super::{
    Entry, Report, Reports,
    mixin::{Kind, Mixin},
};
use crate::{
    matrix::{Result, digest},
    store::Job,
};

/// The job that indexes the reports which an earlier release stored. Its payload is `()`.
pub const JOB_KIND: &str = "report_index";

/// A digest, since a room ID can be too long for a key.
fn key_prefix(subject: &str) -> String {
    format!("{} ", digest([subject]))
}

/// A reporter has one key for a subject, however often they report it.
fn key_of(subject: &str, reporter: &str) -> String {
    format!("{}{}", key_prefix(subject), digest([reporter]))
}

/// Whether an earlier release has stored the report without something that is now kept.
fn is_old(report: &Report) -> bool {
    let lacks_parties = report.kind == Kind::Room && report.parties.is_none();
    report.is_ready && (!report.is_indexed || lacks_parties)
}

impl Reports {
    /// How many users beside this reporter have reported the subject.
    pub async fn count_others(&self, reporter: &str, subject: &str) -> Result<usize> {
        let keys = self.by_subject.list(&key_prefix(subject)).await?;
        let own_key = key_of(subject, reporter);
        Ok(keys.iter().filter(|(key, _)| *key != own_key).count())
    }

    /// Adds a report to the index. Those of shadow-banned users count against nobody.
    pub(super) async fn add_to_index(&self, report: &Report) -> Result<()> {
        if report.shadow_banned {
            return Ok(());
        }
        self.by_subject
            .put(&key_of(report.subject(), &report.reporter), &true)
            .await
    }

    /// What a report's room says of it, while that room exists.
    pub(super) async fn mixin_in_room(&self, report: &Report) -> Result<Option<Mixin>> {
        let Some(room) = report.room() else {
            return Ok(None);
        };
        let create = self.context.homeserver.create_event(room).await?;
        Ok(create.and_then(|create| Mixin::of(&create.content).ok()))
    }

    /// Indexes a report that an earlier release stored. Only its room knows the event's sender.
    pub(super) async fn index_if_old(&self, entry: &mut Entry) -> Result<()> {
        if !is_old(&entry.report) {
            return Ok(());
        }
        if entry.report.kind == Kind::Event
            && let Some(mixin) = self.mixin_in_room(&entry.report).await?
        {
            entry.report.sender = mixin.sender;
            entry.report.seen_in = mixin.room_id;
        }
        self.add_to_index(&entry.report).await?;
        if entry.report.kind == Kind::Room {
            entry.report.parties = Some(self.parties_to(&entry.report).await?);
        }
        let known = entry.report.clone();
        let fill_in = |report: &mut Report| {
            report.sender = known.sender.clone();
            report.seen_in = known.seen_in.clone();
            report.parties = known.parties.clone();
            report.is_indexed = true;
        };
        entry.report = self.change(&entry.id, fill_in).await?;
        Ok(())
    }

    /// Some of the reports that need the job. There are none once it has finished.
    async fn some_old_reports(&self) -> Result<Vec<Entry>> {
        let indexed = [r#""is_indexed":true"#];
        let needs_no_parties = [
            r#""parties":"#,
            r#""kind":"event""#,
            r#""kind":"user""#,
            r#""kind":"server""#,
        ];
        for texts in [&indexed[..], &needs_no_parties] {
            let mut after = String::new();
            while let Some((mut entries, last)) = self.next_without(texts, &after).await? {
                entries.retain(|entry| is_old(&entry.report));
                if !entries.is_empty() {
                    return Ok(entries);
                }
                after = last;
            }
        }
        Ok(Vec::new())
    }

    /// Enqueues the job, if any report needs it.
    pub(super) async fn enqueue_indexing(&self) -> Result<()> {
        if let Some(first) = self.some_old_reports().await?.first() {
            let id = format!("index-{}", first.id);
            self.context.store.enqueue(JOB_KIND, &id, &()).await?;
        }
        Ok(())
    }

    /// Runs that job for as long as the process lives.
    pub(super) fn start_index_jobs(self: &Arc<Self>) {
        let reports = self.clone();
        self.context.store.work(JOB_KIND, 1, move |_: Job<()>| {
            let reports = reports.clone();
            async move {
                loop {
                    let entries = reports.some_old_reports().await?;
                    if entries.is_empty() {
                        return Ok(());
                    }
                    for mut entry in entries {
                        reports.index_if_old(&mut entry).await?;
                    }
                }
            }
        });
    }
}
