//! Writing a notice. It is sent only after a preview of the same words to the same people.

use askama::Template;
use http::StatusCode;

use crate::{
    console::{
        access::Person,
        form::Form,
        frame::Frame,
        text::{Plural, Text},
        visit::Visit,
    },
    matrix::{Error, Result, digest},
    notices::{Audience, Draft, DraftError, Notices, Preset, decode_list, preview_html},
    wire::Response,
};

/// How many recipients, or bad lines, the page names.
const MAX_LISTED: usize = 50;

/// When recipients may leave: each choice's value in the form, and its words.
pub const LEAVE_CHOICES: [(&str, &str); 5] = [
    ("released", "Once it is released"),
    ("now", "At once"),
    ("1day", "After a day"),
    ("7days", "After a week"),
    ("30days", "After 30 days"),
];

/// What the form holds.
#[derive(Default)]
struct Entered {
    is_for_everyone: bool,
    recipients: String,
    column: String,
    name: String,
    message: String,
    replyable: bool,
    leave: String,
}

impl Entered {
    /// A browser cannot be given a file back, so its text takes the place of the typed list.
    fn read(form: &Form) -> Self {
        let uploaded = form.upload().and_then(|file| decode_list(file).ok());
        let recipients = uploaded.as_deref().unwrap_or(form.get("recipients"));
        Self {
            is_for_everyone: form.get("audience") == "all",
            recipients: recipients.replace("\r\n", "\n").replace('\r', "\n"),
            column: form.get("column").trim().to_owned(),
            name: form.get("name").trim().to_owned(),
            message: form.get("message").trim().to_owned(),
            replyable: form.is_set("replyable"),
            leave: form.get("leave").to_owned(),
        }
    }

    /// Changes whenever a field does.
    fn fingerprint(&self) -> String {
        let choices = format!("{} {} {}", self.is_for_everyone, self.replyable, self.leave);
        digest([
            &choices,
            &self.recipients,
            &self.column,
            &self.name,
            &self.message,
        ])
    }

    fn audience(&self) -> Result<Audience> {
        if self.is_for_everyone {
            return Ok(Audience::Everyone);
        }
        let column = match self.column.as_str() {
            "" => None,
            column => Some(column.parse().map_err(Error::invalid)?),
        };
        Ok(Audience::List {
            text: self.recipients.clone(),
            column,
        })
    }

    fn draft(&self) -> Result<Draft> {
        let release_after = match self.leave.as_str() {
            "" | "released" | "now" => None,
            time => Some(
                humantime::parse_duration(time)
                    .map_err(|_| Error::invalid("Choose when recipients may leave."))?,
            ),
        };
        Ok(Draft {
            name: (!self.name.is_empty()).then(|| self.name.clone()),
            markdown: self.message.clone(),
            preset: if self.replyable {
                Preset::Replyable
            } else {
                Preset::ReadOnly
            },
            leavable: self.leave == "now",
            release_after,
            audience: self.audience()?,
        })
    }
}

/// The result of the dry run.
struct Preview {
    html: String,
    count: usize,
    first_recipients: Vec<String>,
    /// Whether Send was pressed after a change to the form.
    was_changed: bool,
}

#[derive(Template)]
#[template(path = "compose.html")]
struct ComposePage<'a> {
    frame: Frame<'a>,
    entered: Entered,
    bad_lines: Vec<String>,
    preview: Option<Preview>,
}

impl<'a> ComposePage<'a> {
    fn new(frame: Frame<'a>, entered: Entered) -> Self {
        Self {
            frame,
            entered,
            bad_lines: Vec::new(),
            preview: None,
        }
    }

    fn leaves(&self, choice: &str) -> bool {
        self.entered.leave == choice
    }
}

/// `GET /notices/new`.
pub async fn show(visit: &Visit, person: &Person) -> Result<Response> {
    let entered = if visit.is_post {
        Entered::read(&visit.fields)
    } else {
        Entered {
            recipients: visit.fields.get("to").to_owned(),
            ..Entered::default()
        }
    };
    let frame = Frame::new(visit, person);
    frame.render(&ComposePage::new(frame, entered))
}

/// `POST /notices/new`.
pub async fn submit(visit: &Visit, person: &Person) -> Result<Response> {
    if let Some(file) = visit.fields.upload() {
        decode_list(file)?;
    }
    let frame = Frame::new(visit, person);
    let mut page = ComposePage::new(frame, Entered::read(&visit.fields));
    let notices = visit.app.features.get::<Notices>();
    let prepared = match notices.prepare(&page.entered.draft()?).await {
        Ok(prepared) => prepared,
        Err(DraftError::Other(error)) => return Err(error),
        Err(DraftError::Lines(lines)) => {
            let listed = lines.iter().take(MAX_LISTED);
            page.bad_lines = listed.map(|line| line.for_form()).collect();
            if lines.len() > MAX_LISTED {
                let rest = lines.len() - MAX_LISTED;
                page.bad_lines.push(format!("And {rest} more."));
            }
            let mut response = frame.render(&page)?;
            *response.status_mut() = StatusCode::BAD_REQUEST;
            return Ok(response);
        }
    };

    let wants_to_send = visit.fields.get("step") == "send";
    if wants_to_send && visit.fields.get("previewed") == page.entered.fingerprint() {
        let key = visit.fields.get("once");
        let id = notices
            .start_broadcast(&prepared, key, &person.user)
            .await?;
        let location = format!("/broadcast?id={}", id.in_url());
        return Ok(visit.done(&location, "The notice is on its way."));
    }
    let recipients = &prepared.broadcast.recipients;
    page.preview = Some(Preview {
        html: preview_html(&page.entered.message),
        count: recipients.len(),
        first_recipients: recipients.iter().take(MAX_LISTED).cloned().collect(),
        was_changed: wants_to_send,
    });
    frame.render(&page)
}
