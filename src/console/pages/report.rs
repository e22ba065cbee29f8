//! The list of reports, and the page of one.

use askama::Template;
use serde_json::Value;

use super::evidence::{EventKind, Reported, Version, why_unreadable};
use crate::{
    accounts::Accounts,
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Plural, Text, Time},
        visit::Visit,
    },
    homeserver::{Account, Actor},
    matrix::{Error, Result, displayed_text, server_of},
    notices::{Notice, Notices, Selection},
    reports::{Delivery, Entry, Filter, Kind, Redaction, Report, Reports, matrix_link},
    wire::Response,
};

/// How many of the subject's other reports, and of their notices, a report's page lists.
const MAX_RELATED: usize = 8;
/// How many pages of the subject's open reports can be closed together with one.
const MAX_OPEN_PAGES: usize = 20;

#[derive(Template)]
#[template(path = "reports.html")]
struct ListPage<'a> {
    frame: Frame<'a>,
    about: &'a str,
    only_open: bool,
    entries: Vec<Entry>,
    pager: Pager,
}

/// `GET /reports`.
pub async fn list(visit: &Visit, person: &Person) -> Result<Response> {
    let filter = Filter {
        about: visit.fields.text("about"),
        only_open: visit.fields.is_set("open"),
        hide_about: person.hidden_subject(),
    };
    let reports = visit.app.features.get::<Reports>();
    let after = visit.optional("after")?;
    let page = reports.page(&filter, after.as_ref()).await?;
    let frame = Frame::new(visit, person);
    frame.render(&ListPage {
        frame,
        about: filter.about.unwrap_or_default(),
        only_open: filter.only_open,
        entries: page.items,
        pager: frame.pager("after", page.next),
    })
}

/// The report that the request names. One that is kept from the person looks as if it did not exist.
pub async fn find(visit: &Visit, person: &Person) -> Result<Entry> {
    let missing = || Error::not_found("There is no such report.");
    let reports = visit.app.features.get::<Reports>();
    match reports.find(visit.fields.get("id")).await {
        Ok(entry) if !person.may_read(&entry.report) => Err(missing()),
        Err(error) if error.has_status(&[404]) => Err(missing()),
        outcome => outcome,
    }
}

/// The address of a report's page.
pub fn address(entry: &Entry) -> String {
    format!("/report?id={}", entry.id.in_url())
}

/// A link that opens something in the person's Matrix client.
struct ClientLink {
    name: &'static str,
    address: String,
}

/// A message in the report's room.
struct Message {
    sender: String,
    at: i64,
    text: String,
}

impl Message {
    fn of(event: &Value, reporter: &str) -> Self {
        // Everyone else there is staff, whose `body` says all.
        let text = match event["sender"] == reporter {
            true => displayed_text(&event["content"]),
            false => event["content"]["body"].as_str().map(str::to_owned),
        };
        let absent = if event["type"] == "m.room.encrypted" {
            "(encrypted)"
        } else {
            "(removed)"
        };
        Self {
            sender: event["sender"].as_str().unwrap_or_default().to_owned(),
            at: event["origin_server_ts"].as_i64().unwrap_or_default(),
            text: text.unwrap_or(absent.into()),
        }
    }
}

#[derive(Template)]
#[template(path = "report.html")]
struct ReportPage<'a> {
    frame: Frame<'a>,
    id: &'a str,
    report: &'a Report,
    is_about_event: bool,
    reason: &'a str,
    unreadable: Option<&'static str>,
    /// It is `None` if no copy of a reported event is kept.
    event_kind: Option<EventKind>,
    /// Empty until the person has asked to see the reported content.
    versions: Vec<Version>,
    shows_images: bool,
    links: Vec<ClientLink>,
    messages: Vec<Message>,
    room: Option<String>,
    /// The accused's account, if it is on this server.
    account: Option<Account>,
    can_lock: bool,
    takes_appeals: bool,
    others: Vec<Entry>,
    /// The IDs of the subject's other open reports.
    other_open: Vec<String>,
    notices: Vec<Notice>,
}

impl ReportPage<'_> {
    fn redaction(&self) -> Redaction {
        let kind = self.event_kind.as_ref();
        kind.map_or(Redaction::RemovesMessage, |kind| kind.redaction)
    }

    fn what(&self) -> &'static str {
        match &self.event_kind {
            Some(kind) if kind.is_state => "Room state",
            _ => self.report.what(),
        }
    }

    fn delivery(&self) -> &'static str {
        match self.report.closure.as_ref().map(|closure| closure.delivery) {
            None | Some(Delivery::Pending) => "The reporter is being told.",
            Some(Delivery::Delivered) => "The reporter has been told.",
            Some(Delivery::DeliveredWithoutText) => {
                "The reporter has the decision alone, since Synapse refused the text."
            }
            Some(Delivery::ReporterAbsent) => "The reporter had left the report's room.",
            Some(Delivery::NoRoom) => "The report has no room in which to tell the reporter.",
            Some(Delivery::Refused) => "Synapse refused the message to the reporter.",
        }
    }
}

fn client_links(report: &Report, own_server: &str) -> Vec<ClientLink> {
    let mut links = Vec::new();
    let mut add = |name, ids: &[&str], via| {
        if let Some(address) = matrix_link(ids, via) {
            links.push(ClientLink { name, address });
        }
    };
    let via = Some(own_server);
    if let Some(room) = report.reported_room() {
        if report.kind == Kind::Event {
            add("The message", &[room.as_str(), &report.entity], via);
        }
        add("The room", &[room.as_str()], via);
    }
    if let Some(user) = report.accused() {
        add("The user", &[user], None);
    }
    if let Some(room) = report.room() {
        add("The report's room", &[room.as_str()], via);
    }
    links
}

/// `GET /report`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let reports = visit.app.features.get::<Reports>();
    let notices = visit.app.features.get::<Notices>();
    let entry = find(visit, person).await?;
    let details = reports.show(entry, &person.user).await?;
    let Entry { id, report } = &details.entry;
    // Whom a report from an earlier release is against is known only now.
    if !person.may_read(report) {
        return Err(Error::not_found("There is no such report."));
    }

    let mut filter = Filter {
        about: Some(report.subject()),
        only_open: false,
        hide_about: person.hidden_subject(),
    };
    let mut others = reports.page(&filter, None).await?.items;
    others.retain(|other| other.id != *id);
    others.truncate(MAX_RELATED);
    filter.only_open = true;
    let (mut other_open, mut after) = (Vec::new(), None);
    for _ in 0..MAX_OPEN_PAGES {
        let page = reports.page(&filter, after.as_ref()).await?;
        other_open.extend(page.items.into_iter().map(|other| other.id));
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    other_open.retain(|other| other != id);

    let (mut account, mut sent) = (None, Vec::new());
    if let Some(user) = report.accused() {
        let homeserver = &visit.app.context.homeserver;
        let lookup = async {
            match homeserver.account_with_mas(Actor::Service, user).await {
                // MAS is away, which must not keep the report from being read.
                Err(Error::Busy(_)) => homeserver.account(Actor::Service, user).await,
                outcome => outcome,
            }
        };
        account = notices.outside_appeal(user, lookup).await?;
        sent = notices.page(Selection::To(user), None).await?.items;
        sent.truncate(MAX_RELATED);
    }
    let versions = match &details.evidence {
        Some(event) if visit.fields.is_set("show") => Version::all_of(event),
        _ => Vec::new(),
    };
    let frame = Frame::new(visit, person);
    frame.render(&ReportPage {
        frame,
        id,
        report,
        is_about_event: report.kind == Kind::Event,
        reason: details.reason.as_deref().unwrap_or_default(),
        unreadable: why_unreadable(details.evidence.as_ref()),
        event_kind: details.evidence.as_ref().map(EventKind::of),
        versions,
        shows_images: visit.fields.is_set("media"),
        links: client_links(report, server_of(&person.user)),
        messages: details
            .messages
            .iter()
            .map(|event| Message::of(event, &report.reporter))
            .collect(),
        room: report.reported_room().map(|room| room.to_string()),
        account,
        can_lock: visit.app.features.get::<Accounts>().can_lock(),
        takes_appeals: notices.settings().appeals,
        others,
        other_open,
        notices: sent,
    })
}
