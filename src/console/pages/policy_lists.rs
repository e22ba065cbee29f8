//! The policy lists that the server follows: their state, their rules, and what admins can do.

use askama::Template;

use crate::{
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Plural, Text, Time},
        visit::Visit,
    },
    matrix::{Error, Result},
    policy::{Confirmed, FoundRules, ListStatus, Policy},
    store::PAGE_ROWS,
    suppression::Suppression,
    wire::Response,
};

/// How many rules or rooms of each kind the page of one list names.
const MAX_OF_ONE_LIST: usize = 1000;
const RULES_PER_PAGE: usize = 100;

#[derive(Template)]
#[template(path = "policy_lists.html")]
struct ListsPage<'a> {
    frame: Frame<'a>,
    lists: Vec<ListStatus>,
    is_one_list: bool,
}

/// `GET /spam/lists`, for all lists or at greater length for one.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let only = visit.fields.text("list");
    let limit = only.map_or(PAGE_ROWS, |_| MAX_OF_ONE_LIST);
    let mut lists = visit.app.features.get::<Policy>().lists(limit).await?;
    let is_one_list = lists.iter().any(|list| Some(list.list.as_str()) == only);
    if is_one_list {
        lists.retain(|list| Some(list.list.as_str()) == only);
    }
    let frame = Frame::new(visit, person);
    frame.render(&ListsPage {
        frame,
        lists,
        is_one_list,
    })
}

#[derive(Template)]
#[template(path = "policy_rules.html")]
struct RulesPage<'a> {
    frame: Frame<'a>,
    list: &'a str,
    search: &'a str,
    found: FoundRules,
    pager: Pager,
}

/// `GET /spam/rules`.
pub async fn rules(visit: &Visit, person: &Person) -> Result<Response> {
    let (list, search) = (visit.fields.get("list"), visit.fields.get("search").trim());
    let skip = visit
        .fields
        .text("after")
        .map_or(Ok(0), str::parse::<usize>);
    let skip = skip.map_err(|_| Error::invalid("This link to a page is damaged."))?;
    let policy = visit.app.features.get::<Policy>();
    let found = policy.search(list, search, skip, RULES_PER_PAGE).await?;
    let next = Some(skip.saturating_add(RULES_PER_PAGE)).filter(|next| *next < found.total);
    let frame = Frame::new(visit, person);
    frame.render(&RulesPage {
        frame,
        list,
        search,
        found,
        pager: frame.pager("after", next),
    })
}

/// `POST /spam/confirm`. It is refused if anything else waits now than the page showed.
pub async fn confirm(visit: &Visit, person: &Person) -> Result<Response> {
    let (list, seen) = (visit.fields.get("list"), visit.fields.get("seen"));
    let policy = visit.app.features.get::<Policy>();
    let Confirmed { rooms, bans } = policy.confirm(&person.user, list, Some(seen)).await?;
    let mut outcome = Vec::new();
    if !bans.is_empty() {
        outcome.push(format!(
            "{} now in force.",
            bans.len().of("ban is", "bans are")
        ));
    }
    if !rooms.is_empty() || bans.is_empty() {
        outcome.push(format!(
            "{} being blocked.",
            rooms.len().of("room is", "rooms are")
        ));
    }
    Ok(visit.done("/spam/lists", &outcome.join(" ")))
}

/// `POST /spam/pause`.
pub async fn pause(visit: &Visit, person: &Person) -> Result<Response> {
    let (list, features) = (visit.fields.get("list"), &visit.app.features);
    let rooms = features.get::<Policy>().pause(&person.user, list).await?;
    let suppression = features.get::<Suppression>();
    let undone = suppression.undo_list(&person.user, list).await?;
    let outcome = format!(
        "The list is paused. {} no longer silenced, and {} being ended.",
        undone.of("event is", "events are"),
        rooms.of("block is", "blocks are")
    );
    Ok(visit.done("/spam/lists", &outcome))
}

/// `POST /spam/resume`.
pub async fn resume(visit: &Visit, person: &Person) -> Result<Response> {
    let policy = visit.app.features.get::<Policy>();
    policy
        .resume(&person.user, visit.fields.get("list"))
        .await?;
    Ok(visit.done("/spam/lists", "The list is no longer paused."))
}
