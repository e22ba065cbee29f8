//! What all pages share: the navigation, the outcome of the last action, and the parts of forms.

use askama::Template;

use super::{
    access::Person,
    browser::Cookie,
    reply,
    visit::{FORM_TOKEN, Outcome, Visit},
};
use crate::{
    matrix::{Error, Result, unique_id},
    store::PAGE_ROWS,
    wire::Response,
};

/// An entry of the navigation.
pub struct Section {
    pub name: &'static str,
    pub path: &'static str,
    /// What the paths of its pages start with.
    prefixes: &'static [&'static str],
}

const fn section(name: &'static str, path: &'static str, prefixes: &'static [&str]) -> Section {
    Section {
        name,
        path,
        prefixes,
    }
}

/// The staff have the first `STAFF_SECTIONS` of these.
static SECTIONS: [Section; 6] = [
    section("Inbox", "/", &[]),
    section("Reports", "/reports", &["/report"]),
    section("Notices", "/notices", &["/notice", "/broadcast"]),
    section("Rooms", "/rooms", &["/room"]),
    section("Spam", "/spam", &["/spam"]),
    section("Audit", "/audit", &["/audit"]),
];
const STAFF_SECTIONS: usize = 2;

/// What `base.html` and the forms need. Each page's template has one, as `frame`.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    visit: &'a Visit,
    pub person: Option<&'a Person>,
}

impl<'a> Frame<'a> {
    /// For a page that someone is signed in to.
    pub fn new(visit: &'a Visit, person: &'a Person) -> Self {
        Self {
            visit,
            person: Some(person),
        }
    }

    /// For a page without the navigation.
    pub fn anonymous(visit: &'a Visit) -> Self {
        Self {
            visit,
            person: None,
        }
    }

    /// Makes the reply that holds a page.
    pub fn render(&self, page: &impl Template) -> Result<Response> {
        let html = page
            .render()
            .map_err(|_| Error::Busy("The page could not be made."))?;
        let mut response = reply::with_type("text/html; charset=utf-8", html);
        if let Some(failure) = &self.visit.failure {
            *response.status_mut() = failure.status;
        }
        if self.visit.browser.cookie(Cookie::Outcome).is_some() {
            self.visit.set_cookie(&mut response, Cookie::Outcome, "");
        }
        Ok(response)
    }

    /// Whether the person may do everything.
    pub fn is_admin(&self) -> bool {
        self.person.is_some_and(Person::is_admin)
    }

    /// The entries of the navigation that the person may use.
    pub fn sections(&self) -> &'static [Section] {
        if self.is_admin() {
            &SECTIONS
        } else {
            &SECTIONS[..STAFF_SECTIONS]
        }
    }

    /// Whether this page belongs to that entry of the navigation.
    pub fn is_in(&self, section: &Section) -> bool {
        let path = self.visit.path;
        path == section.path || section.prefixes.iter().any(|it| path.starts_with(it))
    }

    /// What the last action has done.
    pub fn done(&self) -> Option<String> {
        match self.visit.outcome()? {
            Outcome::Done(message) => Some(message),
            Outcome::Failed(_) => None,
        }
    }

    /// Why the last action has failed.
    pub fn problem(&self) -> Option<String> {
        match self.visit.outcome()? {
            Outcome::Failed(message) => Some(message),
            Outcome::Done(_) => None,
        }
    }

    /// The token that shows a form to come from this session's own page.
    pub fn form_token(&self) -> String {
        let secret = self.visit.secret(Cookie::Session);
        secret.map_or_else(String::new, |secret| secret.token_for(FORM_TOKEN))
    }

    /// Whether the form that goes to `action` is the one that has just been sent.
    pub fn was_sent(&self, action: &str) -> bool {
        self.visit.is_post && self.visit.path == action
    }

    /// What was typed into a field of the form that goes to `action`, if that has just been sent.
    pub fn typed(&self, action: &str, name: &str) -> &'a str {
        if self.was_sent(action) {
            self.visit.fields.get(name)
        } else {
            ""
        }
    }

    /// As `typed`, for a checkbox.
    pub fn ticked(&self, action: &str, name: &str) -> bool {
        self.was_sent(action) && self.visit.fields.is_set(name)
    }

    /// A value by which a form is known if it is sent twice. It stays when the form is shown again.
    pub fn once(&self, action: &str) -> String {
        match self.typed(action, "once") {
            "" => unique_id(),
            earlier => earlier.to_owned(),
        }
    }

    /// The part of a list in memory that the request asks for, and the links under it.
    pub fn page_of<T>(&self, mut items: Vec<T>) -> (Vec<T>, Pager) {
        let total = items.len();
        let skipped = self.visit.fields.get("skip").parse().unwrap_or(0);
        let start = total.min(skipped);
        let end = total.min(start + PAGE_ROWS);
        let pager = self.pager("skip", (end < total).then_some(end));
        (items.drain(start..end).collect(), pager)
    }

    /// The links under a list whose position is in the parameter `name`.
    pub fn pager(&self, name: &str, next: Option<impl ToString>) -> Pager {
        // A page that is shown after a failed form has that form's fields, which no link may carry.
        if self.visit.is_post {
            return Pager::default();
        }
        let fields = &self.visit.fields;
        let link = |value: &str| format!("{}?{}", self.visit.path, fields.query_with(name, value));
        Pager {
            first: fields.text(name).map(|_| link("")),
            next: next.map(|next| link(&next.to_string())),
        }
    }
}

/// The links to a list's first and next pages.
#[derive(Default, Template)]
#[template(path = "pager.html")]
pub struct Pager {
    pub first: Option<String>,
    pub next: Option<String>,
}
