//! Takes a request through what all routes share: the checks on a form, the session, the role, and
//! the page for an error.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use askama::Template;
use http::{Method, StatusCode, header};
use tokio::sync::Semaphore;

use super::{
    access::{Admission, Person, admit},
    browser::{Browser, Cookie},
    form::Form,
    frame::Frame,
    reply,
    routes::{Handler, Route},
    secret::Secret,
    sessions::{Session, Sessions},
    text::Text,
    visit::{FORM_TOKEN, Failure, Visit},
};
use crate::{
    homeserver::Grant,
    matrix::{Error, Result},
    pipeline::Pipeline,
    wire::{Body, Budget, Client, Request, Response, headers::X_FORWARDED_FOR},
};

const MAX_FORM_BYTES: usize = 256 << 10;
const MAX_UPLOAD_BYTES: usize = 4 << 20;
/// For all forms together, and again for all uploads.
const MAX_BUFFERED_BYTES: usize = 32 << 20;
/// For all forms that come without a session. Small ones, such as a sign-in, always fit.
const MAX_SIGNED_OUT_BYTES: usize = 4 << 20;
/// How many actions can be under way, counting those whose browser has left. Sign-ins, which
/// anyone can make wait on Synapse, have as many of their own.
const MAX_ACTIONS: usize = 128;
const TIDY_INTERVAL: Duration = Duration::from_secs(60);
/// The label of the console's requests in metrics and in the access log.
const LABEL: &str = "console";
const SESSION_ENDED: &str = "Your session has ended. Sign in again.";

/// Serves the console's listener.
pub struct Console {
    app: Arc<Pipeline>,
    sessions: Arc<Sessions>,
    forms: Budget,
    uploads: Budget,
    signed_out: Budget,
    actions: Semaphore,
    sign_ins: Semaphore,
}

impl Console {
    /// Makes the console, and starts to log out the devices of sessions that have ended.
    pub fn start(app: Arc<Pipeline>) -> Arc<Self> {
        let sessions = Arc::new(Sessions::new(&app.context));
        tokio::spawn(tidy_regularly(sessions.clone()));
        Arc::new(Self {
            app,
            sessions,
            forms: Budget::new(MAX_FORM_BYTES, MAX_BUFFERED_BYTES),
            uploads: Budget::new(MAX_UPLOAD_BYTES, MAX_BUFFERED_BYTES),
            signed_out: Budget::new(MAX_FORM_BYTES, MAX_SIGNED_OUT_BYTES),
            actions: Semaphore::new(MAX_ACTIONS),
            sign_ins: Semaphore::new(MAX_ACTIONS),
        })
    }

    /// Answers one request. The caller drops the body of a `HEAD`'s reply.
    pub async fn handle(self: Arc<Self>, request: Box<Request>) -> Response {
        let started = Instant::now();
        let (head, body) = request.into_parts();
        let route = Route::find(&head.method, head.uri.path());
        let client = head.headers.get(X_FORWARDED_FOR).cloned();
        let query = head.uri.query().unwrap_or_default();
        let visit = Visit {
            app: self.app.clone(),
            sessions: self.sessions.clone(),
            browser: Browser(head.headers),
            path: route.map_or("", |route| route.path),
            is_post: head.method == Method::POST,
            fields: Form::decode(query.as_bytes()),
            failure: None,
        };
        let path = visit.path;
        let mut response = match route {
            Some(route) if route.has_effects() => self.clone().finish(route, visit, body).await,
            Some(route) => answer(route, visit).await,
            None => not_found(visit).await,
        };
        reply::protect(&mut response);

        let (context, elapsed) = (&self.app.context, started.elapsed());
        context.metrics.request(LABEL, response.status(), elapsed);
        if context.config().log.access {
            let client = client.as_ref().and_then(|value| value.to_str().ok());
            let (status, ms) = (response.status().as_u16(), elapsed.as_millis() as u64);
            tracing::info!(target: "astrocyte::access", client, method = head.method.as_str(), path, endpoint = LABEL, status, ms, "request");
        }
        response
    }

    /// Answers in a task of its own, so that closing the browser cannot stop an action half-way.
    async fn finish(
        self: Arc<Self>,
        route: &'static Route,
        mut visit: Visit,
        body: Body,
    ) -> Response {
        if visit.is_post
            && let Err(error) = self.read_form(route, &mut visit, body).await
        {
            return error_page(visit, error);
        }
        let tasks = self.app.tasks.clone();
        let task = tasks.spawn(async move {
            let slots = match route.handler {
                Handler::Anyone(_) => &self.sign_ins,
                Handler::Staff(_) | Handler::Admin(_) => &self.actions,
            };
            let Ok(_slot) = slots.try_acquire() else {
                let error = Error::Busy("Too much is under way. Try again in a moment.");
                return error_page(visit, error);
            };
            answer(route, visit).await
        });
        task.await
            .unwrap_or_else(|_| plain_error(StatusCode::INTERNAL_SERVER_ERROR))
    }

    /// Reads a posted form into `visit`, and refuses one that is not from the console's own page.
    async fn read_form(&self, route: &Route, visit: &mut Visit, body: Body) -> Result<()> {
        visit.fields = Form::default();
        if visit.browser.is_cross_origin() {
            return Err(Error::forbidden(
                "This form was sent from another site, so nothing was done. If it was not, the proxy \
                in front must pass on the Host and X-Forwarded-Proto headers.",
            ));
        }
        // If the store is away, the form is still read, so that what was typed is given back.
        let session = has_session(visit).await;
        let has_session = matches!(session, Ok(true));
        let budget = match (has_session, route.takes_upload()) {
            (false, _) => &self.signed_out,
            (true, false) => &self.forms,
            (true, true) => &self.uploads,
        };
        let budget = &budget.for_request_of(Client::at_address_in(&visit.browser.0));
        let content_type = visit.browser.0.get(header::CONTENT_TYPE);
        let content_type = content_type.and_then(|value| value.to_str().ok());
        let max_pause = self.app.context.config().limits.body_timeout;
        let form = Form::read(content_type.unwrap_or_default(), body, budget, max_pause).await;
        visit.fields = match form {
            Err(_) if !has_session && !matches!(route.handler, Handler::Anyone(_)) => {
                return Err(session.err().unwrap_or_else(|| signed_out(SESSION_ENDED)));
            }
            form => form?,
        };

        let secret = visit.secret(route.form_cookie());
        if !secret.is_some_and(|secret| secret.accepts(FORM_TOKEN, visit.fields.get("csrf"))) {
            return Err(Error::forbidden(
                "This form is out of date, so nothing was done. Open its page again. The console \
                needs cookies.",
            ));
        }
        Ok(())
    }
}

/// Whether the cookie names a stored session. Synapse is not asked.
async fn has_session(visit: &Visit) -> Result<bool> {
    match visit.secret(Cookie::Session) {
        Some(secret) => Ok(visit.sessions.find(&secret).await?.is_some()),
        None => Ok(false),
    }
}

fn signed_out(message: &str) -> Error {
    Error::refused(StatusCode::UNAUTHORIZED, "M_UNKNOWN_TOKEN", message)
}

async fn tidy_regularly(sessions: Arc<Sessions>) {
    loop {
        if let Err(error) = sessions.tidy().await {
            tracing::warn!(%error, "ended console sessions stay until the next attempt");
        }
        tokio::time::sleep(TIDY_INTERVAL).await;
    }
}

/// Finds the person, runs the handler, and shows the form's page again if that fails.
async fn answer(route: &'static Route, mut visit: Visit) -> Response {
    let mut person = None;
    if !matches!(route.handler, Handler::Anyone(_)) {
        match admit_session(&visit).await {
            Ok(Some(Admission::Granted(found))) => person = Some(found),
            Ok(Some(Admission::Denied(reason))) => return ask_to_sign_in(visit, Some(reason)),
            Ok(None) => return ask_to_sign_in(visit, None),
            Err(error) => return error_page(visit, error),
        }
    }
    let error = match run(route, &visit, person.as_ref()).await {
        Ok(response) => return response,
        Err(error) => error,
    };
    visit.failure = Some(error.into());
    if let Some(page) = route.form_page()
        && is_allowed(route, person.as_ref())
        && let Ok(response) = run(page, &visit, person.as_ref()).await
    {
        return response;
    }
    failure_page(&visit, person.as_ref())
}

/// Someone who is signed in keeps the navigation.
async fn not_found(mut visit: Visit) -> Response {
    visit.failure = Some(Error::not_found("There is no such page.").into());
    match admit_session(&visit).await {
        Ok(Some(Admission::Granted(person))) => failure_page(&visit, Some(&person)),
        _ => failure_page(&visit, None),
    }
}

fn is_allowed(route: &Route, person: Option<&Person>) -> bool {
    match route.handler {
        Handler::Anyone(_) => true,
        Handler::Staff(_) => person.is_some(),
        Handler::Admin(_) => person.is_some_and(Person::is_admin),
    }
}

async fn run(route: &Route, visit: &Visit, person: Option<&Person>) -> Result<Response> {
    match (route.handler, person) {
        (Handler::Anyone(handler), _) => handler(visit).await,
        (Handler::Staff(handler) | Handler::Admin(handler), Some(person))
            if is_allowed(route, Some(person)) =>
        {
            handler(visit, person).await
        }
        _ => Err(Error::forbidden("Only a server admin can do this.")),
    }
}

/// Asks Synapse about the session's token, if there is a session. One that is denied ends here.
async fn admit_session(visit: &Visit) -> Result<Option<Admission>> {
    let Some(secret) = visit.secret(Cookie::Session) else {
        return Ok(None);
    };
    let Some(mut session) = visit.sessions.find(&secret).await? else {
        return Ok(None);
    };
    if session.grant.as_ref().is_some_and(Grant::is_due) {
        match refresh(visit, &secret, &session).await {
            Ok(Some(refreshed)) => session = refreshed,
            Ok(None) => return Ok(None),
            // The old token may be good for minutes yet.
            Err(_) => {}
        }
    }
    let mut credentials = visit.browser.with_token(&session.token);
    let mut admission = admit(&visit.app, &credentials).await?;
    // The token may have expired, or another request may have just replaced it.
    if matches!(admission, Admission::Denied(_)) && session.grant.is_some() {
        let Some(refreshed) = refresh(visit, &secret, &session).await? else {
            return Ok(None);
        };
        session = refreshed;
        credentials = visit.browser.with_token(&session.token);
        admission = admit(&visit.app, &credentials).await?;
    }
    if let Admission::Denied(_) = admission {
        visit.sessions.end(&secret, &session, &credentials).await?;
    }
    Ok(Some(admission))
}

/// Refreshes in a task of its own, so that new tokens are stored even if the browser leaves.
async fn refresh(visit: &Visit, secret: &Secret, session: &Session) -> Result<Option<Session>> {
    let (sessions, secret, stale) = (
        visit.sessions.clone(),
        secret.clone(),
        session.token.clone(),
    );
    let refresh = async move { sessions.refresh(&secret, &stale).await };
    let stopped = Error::Busy("The session could not be refreshed. Try again.");
    visit.app.tasks.spawn(refresh).await.unwrap_or(Err(stopped))
}

/// `reason` is why a session has just been ended.
fn ask_to_sign_in(visit: Visit, reason: Option<&str>) -> Response {
    let message = match reason {
        Some(reason) => format!("You have been signed out. {reason}"),
        None => SESSION_ENDED.to_owned(),
    };
    if visit.is_post {
        // A redirect would lose what was typed.
        return error_page(visit, signed_out(&message));
    }
    let location = match (visit.path, visit.fields.query_with("", "")) {
        ("/", _) => "/sign-in".to_owned(),
        (path, query) => format!("/sign-in?next={}", format!("{path}?{query}").in_url()),
    };
    if visit.secret(Cookie::Session).is_none() {
        return reply::redirect(&location);
    }
    let mut response = visit.failed(&location, &message);
    visit.set_cookie(&mut response, Cookie::Session, "");
    response
}

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'a> {
    frame: Frame<'a>,
    heading: &'static str,
    /// What the person had written in the form that failed.
    typed: Vec<&'a str>,
    /// The address of that form's page, if the person was not let in to see it again.
    back: Option<String>,
}

/// The address of the page from which a form was sent, if the form has been read.
fn page_of_form(visit: &Visit) -> Option<String> {
    if !visit.is_post || visit.fields.text("csrf").is_none() {
        return None;
    }
    let path = Route::find(&Method::POST, visit.path)?.form_page()?.path;
    for name in ["id", "room"] {
        if let Some(value) = visit.fields.text(name) {
            return Some(format!("{path}?{name}={}", value.in_url()));
        }
    }
    Some(path.to_owned())
}

fn error_page(mut visit: Visit, error: Error) -> Response {
    visit.failure = Some(Failure::from(error));
    failure_page(&visit, None)
}

fn failure_page(visit: &Visit, person: Option<&Person>) -> Response {
    let status = visit.failure.as_ref().map(|failure| failure.status);
    let status = status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let frame = person.map_or(Frame::anonymous(visit), |it| Frame::new(visit, it));
    let mut typed = Vec::new();
    // Not from a query, which any link can set.
    if visit.is_post && !visit.path.is_empty() {
        let names = ["message", "reason", "recipients"];
        typed.extend(names.iter().filter_map(|name| visit.fields.text(name)));
    }
    let heading = match status {
        StatusCode::UNAUTHORIZED => "You are signed out",
        StatusCode::FORBIDDEN => "Not allowed",
        StatusCode::NOT_FOUND => "Not found",
        _ => "That did not work",
    };
    let page = ErrorPage {
        frame,
        heading,
        typed,
        back: page_of_form(visit).filter(|_| person.is_none()),
    };
    frame.render(&page).unwrap_or_else(|_| plain_error(status))
}

fn plain_error(status: StatusCode) -> Response {
    let mut response = reply::with_type("text/plain; charset=utf-8", status.to_string());
    *response.status_mut() = status;
    response
}
