//! How `astrocyte report` shows reports, as text and as JSON.

use serde_json::{Value, json};

use crate::{
    cli::output::{self, Output},
    matrix::timestamp,
    reports::{Details, Entry, Kind},
};

fn row(Entry { id, report }: &Entry) -> Value {
    let closure = report.closure.as_ref();
    json!({
        "id": id,
        "status": report.status(),
        "subject": report.subject(),
        "created_at": report.created_at,
        "room_id": report.room(),
        "reporter": report.reporter,
        "kind": report.kind,
        "entity": report.entity,
        "seen_in": report.seen_in,
        "moderators": report.moderators,
        "joined": report.joined,
        "answered": report.answered,
        "shadow_banned": report.shadow_banned,
        "failure": report.failure,
        "closed_at": closure.map(|closure| closure.at),
        "closed_by": closure.map(|closure| &closure.by),
        "delivery": closure.map(|closure| closure.delivery),
    })
}

/// In a table, a report without a room shows its own ID, which the commands take as well.
fn table(entries: &[Entry], columns: &[&str], output: Output) {
    let mut rows: Vec<_> = entries.iter().map(row).collect();
    for row in &mut rows {
        if !output.json && row["room_id"].is_null() {
            row["room_id"] = row["id"].clone();
        }
    }
    output.table(rows, columns, "There are no reports.");
}

/// Prints a page of the list.
pub fn list(entries: &[Entry], output: Output) {
    let columns = [
        "status",
        "subject",
        "kind",
        "created_at",
        "reporter",
        "joined",
        "answered",
        "room_id",
    ];
    table(entries, &columns, output);
}

/// Prints reports that have just been closed, and whether their reporters know.
pub fn closed(entries: &[Entry], output: Output) {
    table(
        entries,
        &["status", "subject", "reporter", "delivery", "room_id"],
        output,
    );
}

/// The bar keeps a user's text from posing as the command's own.
fn quote(heading: &str, text: &str) {
    output::line("");
    output::line(heading);
    for line in text.lines() {
        output::line(&format!("  | {line}"));
    }
}

fn print_evidence(event: &Value) {
    if event["encrypted"] == true {
        output::line("");
        output::line(
            "The reported event is encrypted, so the server cannot read it. Ask the reporter what it said.",
        );
    } else if event["redacted"] == true {
        output::line("");
        output::line("The reported event had been redacted before it was reported.");
    } else {
        let kind = event["type"].as_str().unwrap_or_default();
        quote(
            &format!("The reported event ({kind}), as the reporter saw it:"),
            &format!("{:#}", event["content"]),
        );
        if let Some(edit) = event.get("latest_edit") {
            quote("Its latest edit at that time:", &format!("{edit:#}"));
        }
    }
}

/// Prints all about one report. `other_reports` counts the other users who reported its subject.
pub fn details(details: &Details, other_reports: usize, output: Output) {
    let mut fields = row(&details.entry);
    fields["other_reports"] = other_reports.into();
    fields["encrypted"] = details.encrypted.into();
    let mut messages = Vec::new();
    for event in &details.messages {
        messages.push(json!({
            "at": event["origin_server_ts"],
            "sender": event["sender"],
            "body": event["content"]["body"].as_str(),
            "encrypted": event["type"] == "m.room.encrypted",
        }));
    }
    let mut whole = fields.clone();
    whole["reason"] = json!(details.reason);
    whole["evidence"] = json!(details.evidence);
    whole["messages"] = json!(messages);

    output.either(&whole, || {
        output::fields(&fields);
        if details.encrypted {
            output::line("");
            output::line("The report's room is encrypted. What people write there can be read only in a client.");
        }
        if let Some(reason) = details.reason.as_ref().filter(|reason| !reason.is_empty()) {
            quote("The reporter's reason:", reason);
        }
        if let Some(event) = &details.evidence {
            print_evidence(event);
        } else if details.entry.report.kind == Kind::Event {
            output::line("");
            output::line("No copy of the reported event is kept.");
        }
        for message in &messages {
            let time = timestamp(message["at"].as_i64().unwrap_or_default());
            let sender = message["sender"].as_str().unwrap_or_default();
            let absent = if message["encrypted"] == true {
                "(encrypted)"
            } else {
                "(removed)"
            };
            quote(
                &format!("{time} {sender}"),
                message["body"].as_str().unwrap_or(absent),
            );
        }
    });
}
