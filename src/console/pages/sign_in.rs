//! Signing in with a password, by single sign-on or with an access token, and signing out.

use std::time::Duration;

use askama::Template;
use http::StatusCode;

use crate::{
    config,
    console::{
        access::{Admission, account_problem, admit},
        browser::Cookie,
        frame::Frame,
        reply,
        secret::Secret,
        sessions::Session,
        text::{Text, wait_in_words},
        visit::{FORM_TOKEN, Failure, Visit},
    },
    homeserver::{LoginFlows, Proof},
    matrix::{Error, Result},
    wire::Response,
};

/// What the person's list of devices calls a sign-in.
const DEVICE_NAME: &str = "Astrocyte console";
/// The purpose for which the sign-in cookie gives the `state` of single sign-on.
const SSO_STATE: &str = "single sign-on";
/// How long the page waits to hear what Synapse offers.
const FLOWS_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_TOKEN_BYTES: usize = 4096;
const MAX_NEXT_BYTES: usize = 4096;

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    frame: Frame<'a>,
    flows: LoginFlows,
    form_token: String,
    next: &'a str,
    has_tried_token: bool,
}

/// The address if it is a path on this host, or else the inbox's. A browser takes `//host`,
/// `/\host` and either of them with a tab inside for another host.
pub(super) fn local_path(address: &str) -> &str {
    let is_local = matches!(address.as_bytes(), [b'/', b'a'..=b'z', ..])
        && address.len() <= MAX_NEXT_BYTES
        && address.bytes().all(|byte| byte.is_ascii_graphic())
        && !address.starts_with("/sign-");
    if is_local { address } else { "/" }
}

/// The browser's sign-in secret. It is kept, so that a second tab does not spoil the first.
pub(super) fn sign_in_secret(visit: &Visit) -> Result<Secret> {
    visit.secret(Cookie::SignIn).map_or_else(Secret::random, Ok)
}

/// `GET /sign-in`.
pub async fn show(visit: &Visit) -> Result<Response> {
    let asking = visit.app.context.homeserver.login_flows();
    let flows = match tokio::time::timeout(FLOWS_TIMEOUT, asking).await {
        Ok(Ok(flows)) => flows,
        // An attempt then says what is wrong.
        _ => LoginFlows {
            password: true,
            ..LoginFlows::default()
        },
    };
    let (frame, secret) = (Frame::anonymous(visit), sign_in_secret(visit)?);
    let mut response = frame.render(&SignInPage {
        frame,
        flows,
        form_token: secret.token_for(FORM_TOKEN),
        next: local_path(visit.fields.get("next")),
        has_tried_token: visit.is_post && visit.fields.text("token").is_some(),
    })?;
    visit.set_cookie(&mut response, Cookie::SignIn, secret.as_str());
    Ok(response)
}

/// `POST /sign-in`.
pub async fn submit(visit: &Visit) -> Result<Response> {
    if let Some(token) = visit.fields.text("token") {
        if token.len() > MAX_TOKEN_BYTES || config::token(token).is_err() {
            return Err(Error::invalid("That is not an access token."));
        }
        let session = Session {
            user: String::new(),
            device: None,
            grant: None,
            token: token.to_owned(),
        };
        return enter(visit, session, "access token", visit.fields.get("next")).await;
    }
    let (user, password) = (visit.fields.text("user"), visit.fields.get("password"));
    let Some(user) = user.filter(|_| !password.is_empty()) else {
        return Err(Error::invalid("Enter your user name and your password."));
    };
    let session = log_in(visit, Proof::Password { user, password }).await?;
    enter(visit, session, "password", visit.fields.get("next")).await
}

/// `GET /sign-in/sso`. It is a link, since the pages' policy lets no form lead to another host.
pub async fn leave_for_provider(visit: &Visit) -> Result<Response> {
    let secret = sign_in_secret(visit)?;
    let return_url = format!(
        "{}/sign-in/return?state={}&next={}",
        visit.browser.origin(),
        secret.token_for(SSO_STATE),
        local_path(visit.fields.get("next")).in_url()
    );
    let homeserver = &visit.app.context.homeserver;
    let mut response = reply::redirect(&homeserver.single_sign_on_url(&return_url).await?);
    visit.set_cookie(&mut response, Cookie::SignIn, secret.as_str());
    Ok(response)
}

/// `GET /sign-in/return`. It always redirects, so that the login token leaves the address bar.
pub async fn return_from_provider(visit: &Visit) -> Result<Response> {
    let outcome = finish_single_sign_on(visit).await;
    Ok(outcome.unwrap_or_else(|error| visit.failed("/sign-in", &Failure::from(error).message)))
}

async fn finish_single_sign_on(visit: &Visit) -> Result<Response> {
    let secret = visit.secret(Cookie::SignIn);
    if !secret.is_some_and(|secret| secret.accepts(SSO_STATE, visit.fields.get("state"))) {
        return Err(Error::forbidden(
            "That sign-in was not begun in this browser. Start again.",
        ));
    }
    let session = log_in(visit, Proof::LoginToken(visit.fields.get("loginToken"))).await?;
    enter(visit, session, "single sign-on", visit.fields.get("next")).await
}

async fn log_in(visit: &Visit, proof: Proof<'_>) -> Result<Session> {
    let if_wrong = match proof {
        Proof::Password { .. } => "The user name or the password is wrong.",
        Proof::LoginToken(_) => "The single sign-on has expired. Start again.",
    };
    let (homeserver, browser) = (&visit.app.context.homeserver, visit.browser.without_token());
    match homeserver.log_in_from(&browser, proof, DEVICE_NAME).await {
        Ok(login) => Ok(Session {
            user: login.user_id,
            device: Some(login.device_id),
            token: login.access_token,
            grant: None,
        }),
        Err(error) => {
            visit.app.context.metrics.decision("console", "refused");
            Err(explain(error, if_wrong))
        }
    }
}

/// Puts Synapse's refusal of a login into words for the person.
fn explain(error: Error, if_wrong: &str) -> Error {
    if let Some(problem) = account_problem(&error) {
        return Error::forbidden(problem);
    }
    if let Some(wait) = error.retry_after() {
        let wait = wait_in_words(wait);
        let message = format!("There have been too many attempts. Try again in {wait}.");
        return Error::refused(StatusCode::TOO_MANY_REQUESTS, "M_LIMIT_EXCEEDED", message);
    }
    match error.refusal() {
        Some(refusal) if refusal.errcode() == "M_FORBIDDEN" => Error::forbidden(if_wrong),
        _ => error,
    }
}

/// Begins a session if the person has a role, and goes on to the page `next`. Whatever else happens,
/// the new login is ended.
pub(super) async fn enter(
    visit: &Visit,
    mut session: Session,
    method: &str,
    next: &str,
) -> Result<Response> {
    let secret = match begin_session(visit, &mut session, method).await {
        Ok(secret) => secret,
        Err(error) => {
            let credentials = visit.browser.with_token(&session.token);
            visit.sessions.discard(&session, &credentials).await?;
            return Err(error);
        }
    };
    // The new cookie replaces the old one, whose session nobody could then end.
    if let Err(error) = end_session(visit).await {
        tracing::warn!(%error, "an earlier console session stays until it expires");
    }
    let mut response = reply::redirect(local_path(next));
    visit.set_cookie(&mut response, Cookie::Session, secret.as_str());
    visit.set_cookie(&mut response, Cookie::SignIn, "");
    Ok(response)
}

async fn begin_session(visit: &Visit, session: &mut Session, method: &str) -> Result<Secret> {
    let context = &visit.app.context;
    match admit(&visit.app, &visit.browser.with_token(&session.token)).await? {
        Admission::Granted(person) => session.user = person.user,
        Admission::Denied(reason) => {
            context.metrics.decision("console", "refused");
            return Err(Error::forbidden(reason));
        }
    }
    let store = &context.store;
    store
        .audit(&session.user, "console.sign_in", method)
        .await?;
    context.metrics.decision("console", "signed_in");
    visit.sessions.begin(session).await
}

/// Ends the browser's session, if it has one.
async fn end_session(visit: &Visit) -> Result<()> {
    let Some(secret) = visit.secret(Cookie::Session) else {
        return Ok(());
    };
    let Some(session) = visit.sessions.find(&secret).await? else {
        return Ok(());
    };
    let credentials = visit.browser.with_token(&session.token);
    visit.sessions.end(&secret, &session, &credentials).await?;
    let (store, user) = (&visit.app.context.store, &session.user);
    store.audit(user, "console.sign_out", user).await
}

/// `POST /sign-out`.
pub async fn sign_out(visit: &Visit) -> Result<Response> {
    end_session(visit).await?;
    let mut response = visit.done("/sign-in", "You are signed out.");
    visit.set_cookie(&mut response, Cookie::Session, "");
    Ok(response)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(512))]

        #[test]
        fn no_address_leads_to_another_host(address in r"(/|\\|\t|\.\.|a|@|:|https:|%2f|\?){0,6}") {
            let base = url::Url::parse("https://console.example/sign-in").unwrap();
            prop_assert_eq!(base.join(local_path(&address)).unwrap().origin(), base.origin());
        }
    }
}
