//! What a moderator can do with a report: answer it, and resolve or dismiss it. The caller decides
//! who may. A durable job tells the reporter the decision.

use std::sync::Arc;

use ruma_common::RoomId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Closure, Decision, Delivery, Entry, Report, Reports, is_refusal_of_content, review::is_about,
};
use crate::{
    matrix::{Error, Result, unique_id},
    store::Job,
};

/// The kind of its jobs in the store.
pub const JOB_KIND: &str = "report_closing";
/// The key that marks the message with the decision, so that a repeated job finds it.
const DECISION_KEY: &str = "org.astrocyte.report_decision";
/// Beside it, the report's `reopened`, unless that is zero.
const ROUND_KEY: &str = "org.astrocyte.report_round";
/// However it is escaped, this much text fits in an event.
const MAX_MESSAGE_BYTES: usize = 10_000;

/// A moderator's request to close reports.
#[derive(Clone, Serialize, Deserialize)]
pub struct Closing {
    pub decision: Decision,
    /// Plain text for the reporter, who is told the decision either way.
    pub message: Option<String>,
    /// Who decided, for the audit log. The reporter is not told.
    pub by: String,
}

#[derive(Serialize, Deserialize)]
struct ClosingJob {
    report: String,
    closing: Closing,
    /// The report's `reopened` when it was closed.
    #[serde(default)]
    round: u32,
}

fn check_message(message: &str) -> Result<()> {
    if message.trim().is_empty() || message.len() > MAX_MESSAGE_BYTES {
        return Err(Error::invalid(format!(
            "The message must have some text, and at most {MAX_MESSAGE_BYTES} bytes."
        )));
    }
    Ok(())
}

pub(super) fn message_to(reporter: &str, body: &str) -> Value {
    json!({ "msgtype": "m.text", "body": body, "m.mentions": { "user_ids": [reporter] } })
}

fn decision_message(report: &Report, decision: Decision, text: Option<&str>) -> Value {
    let mut body = format!(
        "The moderators have reviewed your report, and {} it.",
        decision.name()
    );
    if let Some(text) = text {
        body += &format!("\n\n{text}");
    }
    let mut content = message_to(&report.reporter, &body);
    if report.reopened > 0 {
        content[ROUND_KEY] = report.reopened.into();
    }
    content[DECISION_KEY] = decision.name().into();
    content
}

impl Reports {
    /// Writes to the reporter as the service account. The report stays as open or closed as it is.
    /// The result says whether the reporter is in the room to read it.
    pub async fn reply(&self, entry: &Entry, message: &str, actor: &str) -> Result<Delivery> {
        self.reply_once(entry, message, actor, &unique_id()).await
    }

    /// As `reply`. Synapse takes calls with the same `transaction` for one. It must fit in a path
    /// without escaping.
    pub async fn reply_once(
        &self,
        entry: &Entry,
        message: &str,
        actor: &str,
        transaction: &str,
    ) -> Result<Delivery> {
        check_message(message)?;
        let Some(room) = self.usable_room(&entry.report).await? else {
            return Err(Error::not_found("This report has no room to answer in."));
        };
        let members = self.context.homeserver.known_members(room).await?;
        let delivery = if members.contains(&entry.report.reporter) {
            Delivery::Delivered
        } else {
            Delivery::ReporterAbsent
        };
        self.audit(actor, "report.reply", entry).await?;
        self.stop_being_ignored_by(&entry.report.reporter).await;
        let content = message_to(&entry.report.reporter, message);
        if !self
            .send_unless_refused(room, transaction, &content)
            .await?
        {
            return Err(Error::forbidden(
                "Synapse refused this text, as a spam checker can make it do. Try other words.",
            ));
        }
        self.change(&entry.id, |report| report.answered = true)
            .await?;
        Ok(delivery)
    }

    /// Closes an open report. Its reporter is told shortly after, which `Closure::delivery` shows.
    pub async fn close(&self, entry: &Entry, closing: &Closing) -> Result<Entry> {
        match self.close_if_open(entry, closing).await? {
            Some(closed) => Ok(closed),
            None => Err(Error::invalid("This report is already closed.")),
        }
    }

    /// Closes every open report about a user, room, server or event, and returns them.
    pub async fn close_all_about(&self, subject: &str, closing: &Closing) -> Result<Vec<Entry>> {
        let mut entries = self.all().await?;
        for entry in &mut entries {
            self.index_if_old(entry).await?;
        }
        entries.retain(|entry| is_about(&entry.report, subject));
        self.close_each(&entries, closing).await
    }

    /// Closes those of these reports that are open, and returns them.
    pub async fn close_each(&self, entries: &[Entry], closing: &Closing) -> Result<Vec<Entry>> {
        let mut closed = Vec::new();
        for entry in entries {
            closed.extend(self.close_if_open(entry, closing).await?);
        }
        Ok(closed)
    }

    async fn close_if_open(&self, entry: &Entry, closing: &Closing) -> Result<Option<Entry>> {
        if let Some(message) = &closing.message {
            check_message(message)?;
        }
        if entry.report.closure.is_some() {
            return Ok(None);
        }
        let action = match closing.decision {
            Decision::Resolved => "report.resolve",
            Decision::Dismissed => "report.dismiss",
        };
        self.audit(&closing.by, action, entry).await?;
        // Of two moderators at once, the one whose job is stored has decided.
        let job = ClosingJob {
            report: entry.id.clone(),
            closing: closing.clone(),
            round: entry.report.reopened,
        };
        let job_id = entry.report.name_in_round(&format!("close-{}", entry.id));
        if !self.context.store.enqueue(JOB_KIND, &job_id, &job).await? {
            return Ok(None);
        }
        self.record_closure(&job).await.map(Some)
    }

    async fn record_closure(&self, job: &ClosingJob) -> Result<Entry> {
        let closure = Closure {
            decision: job.closing.decision,
            by: job.closing.by.clone(),
            at: crate::matrix::now_ms(),
            delivery: Delivery::Pending,
        };
        let close = |report: &mut Report| {
            if report.reopened == job.round {
                report.closure.get_or_insert_with(|| closure.clone());
                report.room_label = None;
            }
        };
        let report = self.change(&job.report, close).await?;
        Ok(Entry {
            id: job.report.clone(),
            report,
        })
    }

    /// Tells reporters of decisions for as long as the process lives. A command calls this too, so
    /// that it works while no server runs.
    pub fn start_closing_jobs(self: &Arc<Self>) {
        let reports = self.clone();
        self.context
            .store
            .work(JOB_KIND, 8, move |job: Job<ClosingJob>| {
                let reports = reports.clone();
                async move { reports.finish_closing(&job.payload).await }
            });
    }

    async fn finish_closing(&self, job: &ClosingJob) -> Result<()> {
        let mut entry = self.record_closure(job).await?;
        if entry.report.reopened != job.round {
            return Ok(());
        }
        if !entry.report.is_ready {
            return Err(Error::Busy("The report's room is still being made."));
        }
        let delivery = self.tell_reporter(&mut entry, &job.closing).await?;
        let note = |report: &mut Report| {
            if let Some(closure) = &mut report.closure
                && report.reopened == job.round
            {
                closure.delivery = delivery;
            }
        };
        self.change(&entry.id, note).await.map(drop)
    }

    async fn tell_reporter(&self, entry: &mut Entry, closing: &Closing) -> Result<Delivery> {
        let homeserver = &self.context.homeserver;
        let Some(room) = self
            .usable_room(&entry.report)
            .await?
            .map(ToOwned::to_owned)
        else {
            return Ok(Delivery::NoRoom);
        };
        let service = homeserver.service_account().await?;
        let events = self.refresh(entry).await?;
        let reporter = &entry.report.reporter;
        self.stop_being_ignored_by(reporter).await;
        let earlier = events.iter().find(|event| {
            let round = event["content"][ROUND_KEY].as_u64().unwrap_or(0);
            event["sender"] == service.user()
                && event["content"][DECISION_KEY].is_string()
                && round == u64::from(entry.report.reopened)
        });
        let full = decision_message(&entry.report, closing.decision, closing.message.as_deref());
        let delivery = match earlier {
            Some(event) if event["content"]["body"] == full["body"] => Delivery::Delivered,
            Some(_) => Delivery::DeliveredWithoutText,
            None => self.send_decision(&room, &entry.report, closing).await?,
        };
        if delivery == Delivery::Refused
            || homeserver.known_members(&room).await?.contains(reporter)
        {
            Ok(delivery)
        } else {
            Ok(Delivery::ReporterAbsent)
        }
    }

    /// Sends the decision with the moderator's text, or without it if Synapse refuses that.
    async fn send_decision(
        &self,
        room: &RoomId,
        report: &Report,
        closing: &Closing,
    ) -> Result<Delivery> {
        let full = decision_message(report, closing.decision, closing.message.as_deref());
        if self
            .send_unless_refused(room, &report.name_in_round("decision"), &full)
            .await?
        {
            return Ok(Delivery::Delivered);
        }
        let bare = decision_message(report, closing.decision, None);
        if closing.message.is_some()
            && self
                .send_unless_refused(room, &report.name_in_round("bare-decision"), &bare)
                .await?
        {
            return Ok(Delivery::DeliveredWithoutText);
        }
        tracing::error!(
            room = room.as_str(),
            "a reporter cannot be told the decision"
        );
        Ok(Delivery::Refused)
    }

    /// Sends a message, and returns whether Synapse took its content.
    pub(super) async fn send_unless_refused(
        &self,
        room: &RoomId,
        transaction: &str,
        content: &Value,
    ) -> Result<bool> {
        let homeserver = &self.context.homeserver;
        match homeserver.send_message(room, transaction, content).await {
            Ok(_) => Ok(true),
            Err(error) if is_refusal_of_content(&error) => {
                tracing::warn!(room = room.as_str(), %error, "a message to a reporter was refused");
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }
}
