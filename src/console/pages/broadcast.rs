//! The list of broadcasts, and the progress of one.

use askama::Template;

use crate::{
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Plural, Text, Time},
        visit::Visit,
    },
    matrix::Result,
    notices::{Notices, Progress, Receipt, Results, Stage},
    wire::Response,
};

#[derive(Template)]
#[template(path = "broadcasts.html")]
struct ListPage<'a> {
    frame: Frame<'a>,
    broadcasts: Vec<Progress>,
    pager: Pager,
}

/// `GET /broadcasts`.
pub async fn list(visit: &Visit, person: &Person) -> Result<Response> {
    let notices = visit.app.features.get::<Notices>();
    let after = visit.optional("after")?;
    let page = notices.broadcasts(after.as_ref()).await?;
    let frame = Frame::new(visit, person);
    frame.render(&ListPage {
        frame,
        broadcasts: page.items,
        pager: frame.pager("after", page.next),
    })
}

/// The recipients for whom a broadcast has had one result.
struct Receipts {
    heading: &'static str,
    items: Vec<Receipt>,
    pager: Pager,
}

#[derive(Template)]
#[template(path = "broadcast.html")]
struct BroadcastPage<'a> {
    frame: Frame<'a>,
    progress: Progress,
    is_running: bool,
    lists: Vec<Receipts>,
}

/// `GET /broadcast`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let notices = visit.app.features.get::<Notices>();
    let progress = notices.progress(visit.fields.get("id")).await?;
    let frame = Frame::new(visit, person);
    let mut lists = Vec::new();
    for (results, heading, position) in [
        (Results::Failed, "Not sent", "failed_after"),
        (Results::Sent, "Sent", "after"),
    ] {
        let after = visit.optional(position)?;
        let page = notices.receipts(&progress, results, after.as_ref()).await?;
        if !page.items.is_empty() || page.next.is_some() {
            lists.push(Receipts {
                heading,
                items: page.items,
                pager: frame.pager(position, page.next),
            });
        }
    }
    frame.render(&BroadcastPage {
        frame,
        is_running: progress.stage == Stage::Running,
        progress,
        lists,
    })
}

fn address(id: &str) -> String {
    format!("/broadcast?id={}", id.in_url())
}

/// `POST /broadcast/cancel`.
pub async fn cancel(visit: &Visit, person: &Person) -> Result<Response> {
    let (notices, id) = (visit.app.features.get::<Notices>(), visit.fields.get("id"));
    notices.cancel_broadcast(id, &person.user).await?;
    let outcome = "The sending has been stopped. Those who have the notice keep it.";
    Ok(visit.done(&address(id), outcome))
}

/// `POST /broadcast/release`.
pub async fn release(visit: &Visit, person: &Person) -> Result<Response> {
    let (notices, id) = (visit.app.features.get::<Notices>(), visit.fields.get("id"));
    notices.release_broadcast(id, &person.user).await?;
    let outcome = "The notices are being released, so their recipients can leave them.";
    Ok(visit.done(&address(id), outcome))
}
