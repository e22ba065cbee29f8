//! The list of blocked rooms, and looking up, blocking and unblocking one room.

use std::{cmp::Reverse, sync::Arc};

use askama::Template;
use ruma_common::{OwnedRoomId, RoomId, RoomOrAliasId};
use serde_json::Value;

use crate::{
    blocking::{Audience, Block, BlockChange, Blockers, Blocking, Reason},
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Text, Time},
        visit::{Failure, Visit},
    },
    homeserver::Actor,
    matrix::{Error, Result, server_of},
    reports::matrix_link,
    wire::Response,
};

const MAX_ALIASES: usize = 20;

/// A blocked room, as pages show it.
struct Blocked {
    room: String,
    by: Blockers,
    at: i64,
    reason: Option<String>,
}

impl Blocked {
    fn of(blocking: &Blocking, (room, block): (String, Arc<Block>)) -> Self {
        let reason = block.reason.as_ref().and_then(Reason::text);
        Self {
            by: blocking.blockers(&room),
            room,
            at: block.seen_at,
            reason: reason.map(str::to_owned),
        }
    }
}

#[derive(Template)]
#[template(path = "rooms.html")]
struct ListPage<'a> {
    frame: Frame<'a>,
    /// What was typed into a lookup that has failed, and why it did.
    lookup: &'a str,
    lookup_problem: Option<String>,
    blocked: Vec<Blocked>,
    total: usize,
    pager: Pager,
}

fn list_page<'a>(visit: &'a Visit, person: &'a Person) -> ListPage<'a> {
    let blocking = visit.app.features.get::<Blocking>();
    let mut blocks = blocking.known_blocks();
    blocks.sort_unstable_by(|a, b| (Reverse(a.1.seen_at), &a.0).cmp(&(Reverse(b.1.seen_at), &b.0)));
    let total = blocks.len();
    let frame = Frame::new(visit, person);
    let (shown, pager) = frame.page_of(blocks);
    ListPage {
        frame,
        lookup: "",
        lookup_problem: None,
        blocked: shown
            .into_iter()
            .map(|block| Blocked::of(&blocking, block))
            .collect(),
        total,
        pager,
    }
}

/// `GET /rooms`.
pub async fn list(visit: &Visit, person: &Person) -> Result<Response> {
    let page = list_page(visit, person);
    page.frame.render(&page)
}

/// The room that the request names by its ID or by an alias.
pub async fn find(visit: &Visit) -> Result<OwnedRoomId> {
    let Ok(name) = RoomOrAliasId::parse(visit.fields.get("room").trim()) else {
        return Err(Error::invalid(
            "That is neither a room ID nor an alias. Write it as !id or as #alias:example.org.",
        ));
    };
    let room = visit.app.context.homeserver.resolve(&name).await?;
    room.ok_or_else(|| Error::not_found("No room has that alias."))
}

/// What Synapse knows about a room. It is null for a room that this server has never been in.
pub struct Info(Value);

impl Info {
    /// Asks Synapse, and notes in the audit log that the person has asked.
    pub async fn of(visit: &Visit, person: &Person, room: &RoomId) -> Result<Self> {
        let blocking = visit.app.features.get::<Blocking>();
        match blocking.info(&person.user, room).await {
            Err(error) if error.has_status(&[400, 404]) => Ok(Self(Value::Null)),
            info => info.map(Self),
        }
    }

    /// Whether this server has the room.
    pub fn is_known(&self) -> bool {
        !self.0.is_null()
    }

    /// Whether Synapse has the room as blocked.
    pub fn is_blocked(&self) -> bool {
        self.0["blocked"] == true
    }

    /// The text at a JSON pointer, unless it is missing or empty.
    pub fn text(&self, pointer: &str) -> Option<&str> {
        let text = self.0.pointer(pointer)?.as_str();
        text.filter(|text| !text.is_empty())
    }

    /// A number of members.
    pub fn count(&self, key: &str) -> usize {
        self.0[key].as_u64().unwrap_or_default() as usize
    }

    fn aliases(&self) -> Vec<&str> {
        let others = self.0["alt_aliases"].as_array().into_iter().flatten();
        let canonical = self.text("/canonical_alias").into_iter();
        let all = canonical.chain(others.filter_map(Value::as_str));
        all.take(MAX_ALIASES).collect()
    }
}

#[derive(Template)]
#[template(path = "room.html")]
struct RoomPage<'a> {
    frame: Frame<'a>,
    room: &'a str,
    info: Info,
    blocked: Option<Blocked>,
    is_being_deleted: bool,
    client_link: Option<String>,
}

/// `GET /room`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let room = match find(visit).await {
        Ok(room) => room,
        Err(error) if visit.is_post => return Err(error),
        Err(error) => return show_failed_lookup(visit, person, error.into()),
    };
    let blocking = visit.app.features.get::<Blocking>();
    let info = Info::of(visit, person, &room).await?;
    blocking.reconcile(&room).await?;
    let mut blocks = blocking.known_blocks().into_iter();
    let block = blocks.find(|(blocked, _)| blocked == room.as_str());
    let is_being_deleted = match blocking.deletion_status(&room).await {
        Err(error) if error.has_status(&[404]) => false,
        status => !status?.done,
    };
    let frame = Frame::new(visit, person);
    frame.render(&RoomPage {
        frame,
        room: room.as_str(),
        info,
        blocked: block.map(|block| Blocked::of(&blocking, block)),
        is_being_deleted,
        client_link: matrix_link(&[room.as_str()], Some(server_of(&person.user))),
    })
}

fn show_failed_lookup(visit: &Visit, person: &Person, failure: Failure) -> Result<Response> {
    let page = ListPage {
        lookup: visit.fields.get("room"),
        lookup_problem: Some(failure.message),
        pager: Pager::default(),
        ..list_page(visit, person)
    };
    let mut response = page.frame.render(&page)?;
    *response.status_mut() = failure.status;
    Ok(response)
}

fn address(room: &RoomId) -> String {
    format!("/room?room={}", room.as_str().in_url())
}

/// The reason in the form, if one was written.
pub fn reason(visit: &Visit) -> Result<Option<Reason>> {
    let text = visit.fields.text("reason");
    text.map(str::parse).transpose().map_err(Error::invalid)
}

/// Who is to get a notice about the room, if the form asks for one.
pub async fn audience(visit: &Visit, room: &RoomId) -> Result<Option<Audience>> {
    if !visit.fields.is_set("notify") {
        return Ok(None);
    }
    let blocking = visit.app.features.get::<Blocking>();
    blocking.audience(room).await.map(Some)
}

/// Sends that notice. `done` is what has happened to the room, which a failure here does not undo.
pub async fn announce(
    visit: &Visit,
    person: &Person,
    room: &RoomId,
    audience: Audience,
    done: &str,
) -> Result<()> {
    let blocking = visit.app.features.get::<Blocking>();
    let Err(error) = blocking.announce(&person.user, room, audience).await else {
        return Ok(());
    };
    let Failure { status, message } = error.into();
    let message = format!("{done}, but its members were not sent a notice. {message}");
    Err(Error::refused(status, "M_UNKNOWN", message))
}

/// `POST /room/block`.
pub async fn block(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit).await?;
    let change = BlockChange::Block(reason(visit)?);
    let audience = audience(visit, &room).await?;
    let blocking = visit.app.features.get::<Blocking>();
    let actor = Actor::Caller(&person.credentials);
    blocking
        .set_blocked(actor, &person.user, &room, change)
        .await?;
    if let Some(audience) = audience {
        announce(visit, person, &room, audience, "The room is blocked").await?;
    }
    Ok(visit.done(&address(&room), "The room is blocked."))
}

/// `POST /room/unblock`.
pub async fn unblock(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit).await?;
    let blocking = visit.app.features.get::<Blocking>();
    let actor = Actor::Caller(&person.credentials);
    let is_still_blocked = blocking
        .set_blocked(actor, &person.user, &room, BlockChange::Unblock)
        .await?;
    let outcome = if is_still_blocked {
        "The room stays blocked until its deletion has finished."
    } else {
        "The room is unblocked."
    };
    Ok(visit.done(&address(&room), outcome))
}
