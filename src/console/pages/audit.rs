//! The audit log: searching it, and exporting it as CSV.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use askama::Template;
use bytes::Bytes;
use http::header;
use tokio::sync::mpsc;

use super::spreadsheet::add_row;
use crate::{
    console::{
        access::Person,
        frame::{Frame, Pager},
        reply,
        text::{Text, Time},
        visit::Visit,
    },
    matrix::{Result, timestamp},
    store::{AuditEntry, AuditQuery, Store},
    wire::{Body, Response},
};

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    frame: Frame<'a>,
    text: &'a str,
    entries: Vec<AuditEntry>,
    /// Set if older entries have not been searched yet.
    searched_back_to: Option<i64>,
    pager: Pager,
}

fn query(visit: &Visit) -> AuditQuery {
    AuditQuery {
        text: visit.fields.get("q").trim().to_owned(),
        ..AuditQuery::default()
    }
}

/// `GET /audit`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let (query, after) = (query(visit), visit.optional("after")?);
    let store = &visit.app.context.store;
    let page = store.search_audit(&query, after.as_ref()).await?;
    let frame = Frame::new(visit, person);
    frame.render(&AuditPage {
        frame,
        text: &query.text,
        entries: page.items,
        searched_back_to: page.searched_back_to,
        pager: frame.pager("after", page.next),
    })
}

/// `GET /audit.csv`. The rows are read as fast as the browser takes them.
pub async fn export(visit: &Visit, person: &Person) -> Result<Response> {
    let store = visit.app.context.store.clone();
    store.audit(&person.user, "audit.export", "csv").await?;
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(send_rows(store, query(visit), sender));
    let body = Body::Streamed(Box::new(Rows(receiver)));
    let mut response = reply::with_type("text/csv; charset=utf-8", body);
    let disposition = "attachment; filename=\"audit.csv\"";
    reply::set(&mut response, header::CONTENT_DISPOSITION, disposition);
    Ok(response)
}

/// An error breaks the download off, so that half a file is not taken for the whole.
async fn send_rows(store: Store, query: AuditQuery, sender: mpsc::Sender<io::Result<Bytes>>) {
    let mut csv = String::new();
    add_row(&mut csv, ["time", "actor", "action", "subject"]);
    let mut after = None;
    loop {
        let page = match store.export_audit(&query, after.as_ref()).await {
            Ok(page) => page,
            Err(error) => {
                tracing::warn!(%error, "an export of the audit log was broken off");
                let _ = sender.send(Err(io::Error::other(error))).await;
                return;
            }
        };
        for entry in &page.items {
            let time = timestamp(entry.at);
            add_row(
                &mut csv,
                [&time, &entry.actor, &entry.action, &entry.subject],
            );
        }
        let rows = Bytes::from(std::mem::take(&mut csv));
        if sender.send(Ok(rows)).await.is_err() || page.next.is_none() {
            return;
        }
        after = page.next;
    }
}

struct Rows(mpsc::Receiver<io::Result<Bytes>>);

impl http_body::Body for Rows {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<io::Result<http_body::Frame<Bytes>>>> {
        let rows = std::task::ready!(self.0.poll_recv(context));
        Poll::Ready(rows.map(|rows| rows.map(http_body::Frame::data)))
    }
}
