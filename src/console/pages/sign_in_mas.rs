//! Signing in through Matrix Authentication Service (MAS).
//!
//! Nothing is stored until the person is back. What the second half needs travels in OAuth's `state`,
//! encrypted with the browser's sign-in cookie, so only that browser can finish the sign-in.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use url::Url;

use super::sign_in::{enter, local_path, sign_in_secret};
use crate::{
    console::{
        browser::Cookie,
        reply,
        secret::Secret,
        sessions::Session,
        visit::{Failure, Visit},
    },
    homeserver::{AuthMetadata, Authorization, MasError, Rights},
    matrix::{Error, Result},
    wire::Response,
};

const RETURN_PATH: &str = "/sign-in/mas/return";
const NOT_REGISTERED: &str = "Matrix Authentication Service does not let the console register at this address. \
    Open the console by https, or by http at localhost. An operator can also set mas.console_client_id.";

/// A sign-in that has been begun.
#[derive(Serialize, Deserialize)]
struct State {
    client_id: String,
    verifier: String,
    next: String,
}

async fn metadata(visit: &Visit) -> Result<Arc<AuthMetadata>> {
    let metadata = visit.app.context.homeserver.recent_auth_metadata().await?;
    metadata
        .ok_or_else(|| Error::not_found("This server does not use Matrix Authentication Service."))
}

fn return_url(visit: &Visit) -> Result<Url> {
    let console = Url::parse(&visit.browser.origin());
    let url = console.and_then(|console| console.join(RETURN_PATH));
    url.map_err(|_| Error::invalid("The request does not name the console's host."))
}

/// Shows a failure on the sign-in page.
fn or_back(visit: &Visit, outcome: Result<Response>) -> Result<Response> {
    Ok(outcome.unwrap_or_else(|error| visit.failed("/sign-in", &Failure::from(error).message)))
}

/// `GET /sign-in/mas`.
pub async fn leave_for_mas(visit: &Visit) -> Result<Response> {
    or_back(visit, begin(visit).await)
}

/// `GET /sign-in/mas/return`. It always redirects, so that the code leaves the address bar.
pub async fn return_from_mas(visit: &Visit) -> Result<Response> {
    or_back(visit, finish(visit).await)
}

async fn begin(visit: &Visit) -> Result<Response> {
    let (metadata, return_url) = (metadata(visit).await?, return_url(visit)?);
    let mas = &visit.app.context.homeserver.mas;
    let client_id = match mas.console_client(&metadata, &return_url).await {
        Err(MasError::Refused(_)) => return Err(Error::forbidden(NOT_REGISTERED)),
        outcome => outcome?,
    };
    let state = State {
        client_id,
        verifier: Secret::random()?.as_str().to_owned(),
        next: local_path(visit.fields.get("next")).to_owned(),
    };
    let secret = sign_in_secret(visit)?;
    let sealed = secret.seal(&state)?;
    let rights = if visit.fields.is_set("admin") {
        Rights::Admin
    } else {
        Rights::User
    };
    let authorization = Authorization {
        client_id: state.client_id,
        return_url,
        verifier: state.verifier,
    };
    let mut response = reply::redirect(authorization.url(&metadata, rights, sealed)?.as_str());
    visit.set_cookie(&mut response, Cookie::SignIn, secret.as_str());
    Ok(response)
}

async fn finish(visit: &Visit) -> Result<Response> {
    let secret = visit.secret(Cookie::SignIn);
    let Some(state) = secret.and_then(|secret| secret.open::<State>(visit.fields.get("state")))
    else {
        return Err(Error::forbidden(
            "That sign-in was not begun in this browser. Start again.",
        ));
    };
    let Some(code) = visit.fields.text("code") else {
        return Err(Error::forbidden("The sign-in was cancelled or refused."));
    };
    let authorization = Authorization {
        client_id: state.client_id,
        return_url: return_url(visit)?,
        verifier: state.verifier,
    };
    let (context, metadata) = (&visit.app.context, metadata(visit).await?);
    let redeemed = context
        .homeserver
        .mas
        .redeem(&metadata, authorization, code);
    let grant = match redeemed.await {
        Err(MasError::Refused(_)) => {
            context.metrics.decision("console", "refused");
            return Err(Error::forbidden("The sign-in has expired. Start again."));
        }
        outcome => outcome?,
    };
    let session = Session {
        user: String::new(),
        device: None,
        token: grant.access_token.clone(),
        grant: Some(grant),
    };
    enter(visit, session, "MAS", &state.next).await
}
