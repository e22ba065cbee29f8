//! Deleting a room: the confirmation, and then the progress.

use askama::Template;

use super::room::{Info, announce, audience, find, reason};
use crate::{
    blocking::{Blocking, DeleteOptions},
    console::{
        access::Person,
        frame::Frame,
        reply,
        text::{Plural, Text},
        visit::Visit,
    },
    matrix::{Error, Result},
    wire::Response,
};

/// What must be typed. A room's name would not do: its owner can make that impossible to type.
const CONFIRMATION: &str = "delete";

#[derive(Template)]
#[template(path = "room_delete.html")]
struct QuestionPage<'a> {
    frame: Frame<'a>,
    room: &'a str,
    info: Info,
}

/// `GET /room/delete`.
pub async fn ask(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit).await?;
    let info = Info::of(visit, person, &room).await?;
    let frame = Frame::new(visit, person);
    frame.render(&QuestionPage {
        frame,
        room: room.as_str(),
        info,
    })
}

/// `POST /room/delete`.
pub async fn begin(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit).await?;
    let typed = visit.fields.get("confirm").trim();
    if !typed.eq_ignore_ascii_case(CONFIRMATION) {
        return Err(Error::invalid(format!(
            "Nothing was deleted. To confirm, type the word “{CONFIRMATION}”."
        )));
    }
    let options = DeleteOptions {
        block: visit.fields.is_set("block"),
        reason: reason(visit)?,
    };
    let audience = audience(visit, &room).await?;
    let blocking = visit.app.features.get::<Blocking>();
    blocking.delete(&person.user, &room, &options).await?;
    if let Some(audience) = audience {
        announce(visit, person, &room, audience, "The room is being deleted").await?;
    }
    let location = format!("/room/deletion?room={}", room.as_str().in_url());
    Ok(reply::redirect(&location))
}

#[derive(Template)]
#[template(path = "room_deletion.html")]
struct ProgressPage<'a> {
    frame: Frame<'a>,
    room: &'a str,
    percent: u8,
    is_done: bool,
    users: usize,
    error: Option<String>,
    warning: Option<String>,
}

/// `GET /room/deletion`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit).await?;
    let blocking = visit.app.features.get::<Blocking>();
    let status = blocking.deletion_status(&room).await?;
    let frame = Frame::new(visit, person);
    frame.render(&ProgressPage {
        frame,
        room: room.as_str(),
        percent: status.progress,
        is_done: status.done,
        users: status.users.len(),
        error: status.error,
        warning: status.warning,
    })
}
