//! What has been silenced as spam and why, and correcting that.

use askama::Template;

use super::chart::Chart;
use crate::{
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Plural, Text, Time},
        visit::Visit,
    },
    matrix::Result,
    reports::matrix_link,
    store::PAGE_ROWS,
    suppression::{EventQuery, Reason, SenderEntry, SilencedEvent, Standing, Suppression},
    wire::Response,
};

const TOP_SENDERS: usize = 8;

/// One of the senders with the most silenced events.
struct Sender {
    user: String,
    events: usize,
    /// The detector that has silenced most of them.
    detector: Option<Reason>,
    is_trusted: bool,
}

#[derive(Template)]
#[template(path = "spam.html")]
struct SpamPage<'a> {
    frame: Frame<'a>,
    is_enforcing: bool,
    chart: Chart,
    senders: Vec<Sender>,
    /// The sender, or the detector, to which the list of events is limited.
    sender: Option<&'a str>,
    is_trusted: bool,
    detector: Option<Reason>,
    events: Vec<SilencedEvent>,
    pager: Pager,
}

impl SpamPage<'_> {
    /// A link to the message in a Matrix client. An invite has none.
    fn client_link(&self, event: &SilencedEvent) -> Option<String> {
        if event.invitee.is_some() {
            return None;
        }
        matrix_link(&[event.room_id.as_str(), event.event_id.as_str()], None)
    }
}

/// `GET /spam`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let suppression = visit.app.features.get::<Suppression>();
    let is_trusted = |user: &str| suppression.standing_of(user) == Some(Standing::Trusted);
    let sender = visit.fields.text("sender");
    let detector = Reason::named(visit.fields.get("detector"));
    let page = suppression.silenced(&EventQuery {
        since: None,
        sender: sender.map(str::to_owned),
        detector,
        before: visit.fields.text("before").map(str::to_owned),
        limit: PAGE_ROWS,
    });
    let mut senders = Vec::new();
    for totals in suppression.top_senders(TOP_SENDERS) {
        let count = |reason: &Reason| totals.by_detector[*reason as usize];
        senders.push(Sender {
            detector: Reason::ALL.into_iter().max_by_key(count),
            is_trusted: is_trusted(&totals.sender),
            user: totals.sender,
            events: totals.events,
        });
    }
    let frame = Frame::new(visit, person);
    frame.render(&SpamPage {
        frame,
        is_enforcing: suppression.is_enforcing(),
        chart: Chart::of(&suppression.last_day()),
        senders,
        sender,
        is_trusted: sender.is_some_and(is_trusted),
        detector,
        events: page.events,
        pager: frame.pager("before", page.next),
    })
}

fn address(visit: &Visit) -> String {
    match visit.fields.text("sender") {
        Some(sender) => format!("/spam?sender={}", sender.in_url()),
        None => "/spam".to_owned(),
    }
}

/// `POST /spam/undo`, for one event or else for all of one sender.
pub async fn undo(visit: &Visit, person: &Person) -> Result<Response> {
    let suppression = visit.app.features.get::<Suppression>();
    let sender = visit.fields.get("sender");
    let count = match visit.fields.text("event") {
        Some(event) => suppression.undo_event(&person.user, event).await?,
        None => suppression.undo_sender(&person.user, sender).await?,
    };
    let outcome = match count {
        0 => "There was nothing left to undo.".to_owned(),
        _ => format!("{} undone.", count.of("verdict is", "verdicts are")),
    };
    Ok(visit.done(&address(visit), &outcome))
}

/// `POST /spam/trust`.
pub async fn trust(visit: &Visit, person: &Person) -> Result<Response> {
    let suppression = visit.app.features.get::<Suppression>();
    let sender = visit.fields.get("sender").trim();
    suppression
        .set_standing(&person.user, sender, Standing::Trusted)
        .await?;
    let outcome = "The sender is trusted from now on. Earlier verdicts stay until you undo them.";
    if visit.fields.is_set("from_list") {
        return Ok(visit.done("/spam/senders", outcome));
    }
    Ok(visit.done(&address(visit), outcome))
}

#[derive(Template)]
#[template(path = "spam_senders.html")]
struct SendersPage<'a> {
    frame: Frame<'a>,
    entries: Vec<SenderEntry>,
    pager: Pager,
}

impl SendersPage<'_> {
    fn is_trusted(&self, entry: &SenderEntry) -> bool {
        entry.standing == Standing::Trusted
    }
}

/// `GET /spam/senders`.
pub async fn senders(visit: &Visit, person: &Person) -> Result<Response> {
    let mut entries = visit.app.features.get::<Suppression>().sender_entries();
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.at));
    let frame = Frame::new(visit, person);
    let (entries, pager) = frame.page_of(entries);
    frame.render(&SendersPage {
        frame,
        entries,
        pager,
    })
}

/// `POST /spam/forget`, which ends the trust in a sender or their listing.
pub async fn forget(visit: &Visit, person: &Person) -> Result<Response> {
    let standing = if visit.fields.is_set("listed") {
        Standing::Listed
    } else {
        Standing::Trusted
    };
    let suppression = visit.app.features.get::<Suppression>();
    suppression
        .remove_standing(&person.user, visit.fields.get("sender"), standing)
        .await?;
    Ok(visit.done("/spam/senders", "The entry has been removed."))
}
