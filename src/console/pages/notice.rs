//! The list of notices, and the exchange in one.

use askama::Template;
use ruma_common::{OwnedRoomId, RoomId};

use super::report_actions::restrict;
use crate::{
    accounts::{Change, Restriction},
    console::{
        access::Person,
        frame::{Frame, Pager},
        text::{Text, Time},
        visit::Visit,
    },
    matrix::{Error, Result, server_of},
    notices::{Message, Notice, Notices, Selection, Summary},
    reports::matrix_link,
    wire::Response,
};

#[derive(Template)]
#[template(path = "notices.html")]
struct ListPage<'a> {
    frame: Frame<'a>,
    to: &'a str,
    notices: Vec<Notice>,
    pager: Pager,
}

/// `GET /notices`.
pub async fn list(visit: &Visit, person: &Person) -> Result<Response> {
    let to = visit.fields.get("to").trim();
    let user = match to {
        _ if to.contains(':') => to.to_owned(),
        _ => format!(
            "@{}:{}",
            to.trim_start_matches('@'),
            server_of(&person.user)
        ),
    };
    let selection = match to {
        "" => Selection::All,
        _ => Selection::To(&user),
    };
    let notices = visit.app.features.get::<Notices>();
    let after = visit.optional("after")?;
    let page = notices.page(selection, after.as_ref()).await?;
    let frame = Frame::new(visit, person);
    frame.render(&ListPage {
        frame,
        to,
        notices: page.items,
        pager: frame.pager("after", page.next),
    })
}

/// The notice that the request names. The staff get only those that have been answered, as they do
/// in their clients, and never one that is addressed to them.
async fn find(visit: &Visit, person: &Person) -> Result<OwnedRoomId> {
    let notices = visit.app.features.get::<Notices>();
    let room = notices.find(visit.fields.get("room")).await?;
    if person.is_admin() {
        return Ok(room);
    }
    if notices.is_recipient(&room, &person.user).await? {
        return Err(Error::forbidden(
            "This notice is addressed to you, so someone else must handle it.",
        ));
    }
    let record = notices.record(room.as_str());
    if record.is_none_or(|record| record.answered_at.is_none()) {
        return Err(Error::forbidden(
            "Only a server admin can open a notice that has not been answered.",
        ));
    }
    Ok(room)
}

fn address(room: &RoomId) -> String {
    format!("/notice?room={}", room.as_str().in_url())
}

#[derive(Template)]
#[template(path = "notice.html")]
struct NoticePage<'a> {
    frame: Frame<'a>,
    room: &'a str,
    name: &'a str,
    summary: &'a Summary,
    messages: &'a [Message],
    is_suspended: bool,
    client_link: Option<String>,
}

impl NoticePage<'_> {
    fn is_from_recipient(&self, message: &Message) -> bool {
        self.summary.recipient.as_ref() == Some(&message.sender)
    }

    fn can_be_answered(&self) -> bool {
        matches!(self.summary.membership.as_deref(), Some("join" | "invite"))
    }
}

/// `GET /notice`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit, person).await?;
    let context = &visit.app.context;
    let notices = visit.app.features.get::<Notices>();
    let store = &context.store;
    store
        .audit(&person.user, "notice.show", room.as_str())
        .await?;
    let conversation = notices.conversation(&room).await?;
    let summary = &conversation.summary;
    let mut is_suspended = false;
    if let Some(user) = &summary.recipient {
        let lookup = context.homeserver.is_suspended(user);
        is_suspended = notices.outside_appeal(user, lookup).await?;
    }
    let name = summary.name.as_ref().and_then(|name| name.as_str());
    let frame = Frame::new(visit, person);
    frame.render(&NoticePage {
        frame,
        room: room.as_str(),
        name: name.unwrap_or_default(),
        summary,
        messages: &conversation.messages,
        is_suspended,
        client_link: matrix_link(&[room.as_str()], Some(server_of(&person.user))),
    })
}

/// `POST /notice/reply`.
pub async fn reply(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit, person).await?;
    let notices = visit.app.features.get::<Notices>();
    let message = visit.fields.get("message").trim();
    notices
        .write_reply_once(&room, message, &person.user, &visit.transaction())
        .await?;
    Ok(visit.done(&address(&room), "Your answer has been sent."))
}

/// `POST /notice/release`.
pub async fn release(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit, person).await?;
    let notices = visit.app.features.get::<Notices>();
    let note = notices.release_one(&room, &person.user).await?.note;
    let note = note.unwrap_or_default();
    let outcome = format!("The notice is released, so its recipient can leave it. {note}");
    Ok(visit.done(&address(&room), outcome.trim_end()))
}

/// `POST /notice/unsuspend`.
pub async fn unsuspend(visit: &Visit, person: &Person) -> Result<Response> {
    let room = find(visit, person).await?;
    let notices = visit.app.features.get::<Notices>();
    let Some(user) = notices.summary(&room).await?.recipient else {
        return Err(Error::invalid("This notice has no recipient."));
    };
    restrict(visit, person, &user, Restriction::Suspended, Change::End).await?;
    Ok(visit.done(&address(&room), "The suspension has ended."))
}
