//! Points pushers at the relay, and shows them to their clients as they were set.

mod probe;

use serde_json::Value;
use url::Url;

use super::{NOTIFY_PATH, Suppression, relay::SEALED_PARAMETER};
use crate::{
    homeserver::{Call, patiently},
    json::Json,
    matrix::{Error, Result},
    rewrite::Edits,
    wire::{Origin, Response, gzip},
};

/// What came of moving one user's pushers.
#[derive(Default)]
pub struct Moved {
    /// How many moved, or in a dry run would move.
    pub count: usize,
    pub errors: Vec<Error>,
}

fn sealed_part(url: &str) -> Option<&str> {
    url.split_once(NOTIFY_PATH)?
        .1
        .strip_prefix('?')?
        .strip_prefix(SEALED_PARAMETER)?
        .strip_prefix('=')
}

/// What `move_pushers` is to do.
#[derive(Clone, Copy)]
pub struct Move {
    /// Otherwise the pushers go back to their gateways.
    pub onto_relay: bool,
    /// Only counts the pushers that would move.
    pub dry_run: bool,
}

impl Suppression {
    /// The gateway behind a URL: the sealed one, or else the URL itself.
    async fn gateway(&self, url: &str) -> Result<String> {
        let Some(sealed) = sealed_part(url) else {
            return Ok(url.to_owned());
        };
        Ok(self
            .seal()
            .await?
            .open(sealed)
            .map_or_else(|| url.to_owned(), |(_, gateway)| gateway))
    }

    /// The relay's URL for this user and gateway. `None` for a gateway that Synapse would refuse.
    async fn relayed(&self, relay: &Origin, user: &str, url: &str) -> Result<Option<String>> {
        let gateway = self.gateway(url).await?;
        if !Url::parse(&gateway)
            .is_ok_and(|url| url.path() == NOTIFY_PATH && Origin::of(&url).is_some())
        {
            return Ok(None);
        }
        Ok(Some(format!(
            "{relay}{NOTIFY_PATH}?{SEALED_PARAMETER}={}",
            self.seal().await?.close(user, &gateway)?
        )))
    }

    fn relay_origin(&self) -> Option<Origin> {
        self.settings()
            .push_relay
            .as_ref()
            .map(|relay| relay.url.clone())
    }

    /// `POST /pushers/set`
    pub async fn set_pusher(&self, mut call: Call) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        if let Some(relay) = self.relay_origin() {
            let (caller, body) = (
                homeserver.identify(&call.credentials().await?).await?,
                call.body().await?,
            );
            let pusher = Json::parse(&body).map_err(|_| Error::not_json())?;
            if let Some(url) = pusher
                .path(&["data", "url"])
                .filter(|_| pusher.text("kind").is_some_and(|kind| kind == "http"))
                && let Some(relayed) = self
                    .relayed(&relay, caller.user(), &url.as_str().unwrap_or_default())
                    .await?
            {
                let mut edits = Edits::default();
                edits.replace(url, Value::from(relayed).to_string());
                call.set_body(edits.splice(&body).concat());
            }
        }
        homeserver.forward(call.into_request()).await
    }

    /// `GET /pushers`
    pub async fn list_pushers(&self, call: Call) -> Result<Response> {
        let (homeserver, compress) = (&self.context.homeserver, gzip::is_accepted(call.headers()));
        let (reply, mut edits) = (homeserver.exchange(call).await?, Edits::default());
        let pushers = reply.json().ok().and_then(|json| json.get("pushers"));
        let pushers: Vec<_> = pushers.into_iter().flat_map(Json::items).collect();
        for pusher in pushers {
            let Some(url) = pusher.path(&["data", "url"]) else {
                continue;
            };
            if let Some(text) = url.as_str().filter(|text| sealed_part(text).is_some()) {
                edits.replace(url, Value::from(self.gateway(&text).await?).to_string());
            }
        }
        reply.edited(edits, compress).await
    }

    /// Moves a user's pushers onto the relay or off it. One that cannot move does not hold up the rest.
    pub async fn move_pushers(&self, user: &str, plan: Move) -> Moved {
        let mut moved = Moved::default();
        if let Err(error) = self.move_each(user, plan, &mut moved).await {
            moved.errors.push(error);
        }
        moved
    }

    async fn move_each(&self, user: &str, plan: Move, moved: &mut Moved) -> Result<()> {
        let (homeserver, store) = (&self.context.homeserver, &self.context.store);
        let relay = self.relay_origin().filter(|_| plan.onto_relay);
        let mut changed = Vec::new();
        for pusher in homeserver.pushers(user).await? {
            match self.redirected(pusher, user, relay.as_ref()).await {
                Ok(pusher) => changed.extend(pusher),
                Err(error) => moved.errors.push(error),
            }
        }
        if changed.is_empty() {
            return Ok(());
        }
        if plan.dry_run {
            homeserver.check_can_act_as_users().await?;
            moved.count = changed.len();
            return Ok(());
        }
        let credentials = homeserver.act_as(user).await?;
        for pusher in &changed {
            // A lockout is put back before any wait for a rate limit.
            let set = || {
                homeserver
                    .despite_lockout(store, user, || homeserver.set_pusher(&credentials, pusher))
            };
            match patiently(set).await {
                Ok(()) => moved.count += 1,
                Err(error) => moved.errors.push(error),
            }
        }
        Ok(())
    }

    /// The request that points a pusher at `relay`, or with none at its gateway. `None` if it stays.
    async fn redirected(
        &self,
        mut pusher: Value,
        user: &str,
        relay: Option<&Origin>,
    ) -> Result<Option<Value>> {
        let Some(url) = pusher["data"]["url"]
            .as_str()
            .filter(|_| pusher["kind"] == "http")
        else {
            return Ok(None);
        };
        let wanted = match relay {
            Some(relay) => self.relayed(relay, user, url).await?,
            None => Some(self.gateway(url).await?),
        };
        if relay.is_none() && wanted.as_deref().and_then(sealed_part).is_some() {
            return Err(Error::invalid(
                "A pusher was sealed with another store's key. Run this with that store.",
            ));
        }
        let Some(wanted) = wanted.filter(|wanted| wanted != url) else {
            return Ok(None);
        };
        pusher["data"]["url"] = wanted.into();
        // Without this, Synapse removes other accounts' pushers on the same phone.
        pusher["append"] = true.into();
        pusher["org.matrix.msc3881.enabled"] =
            pusher.get("enabled").cloned().unwrap_or(true.into());
        Ok(Some(pusher))
    }
}
