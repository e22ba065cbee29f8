//! Calls about one user's rooms, syncs and pushers, most of them made with that user's credentials.

use bytes::Bytes;
use http::{Method, request::Parts};
use ruma_common::RoomId;
use serde_json::{Value, json};

use super::admin_user;
use crate::{
    homeserver::{
        Actor, Credentials, Homeserver,
        api::{CLIENT, list, strings, unless},
    },
    matrix::Result,
    wire::query::escape,
};

const DELAYED_EVENTS: &str = "/_matrix/client/unstable/org.matrix.msc4140/delayed_events";

fn tag_path(user: &str, room: &RoomId, tag: &str) -> String {
    let (user, room, tag) = (escape(user), escape(room), escape(tag));
    format!("{CLIENT}/user/{user}/rooms/{room}/tags/{tag}")
}

impl Homeserver {
    /// The IDs of the rooms that the actor has joined.
    pub async fn joined_rooms(&self, actor: Actor<'_>) -> Result<Vec<String>> {
        Ok(strings(
            &self.get(actor, &format!("{CLIENT}/joined_rooms")).await?["joined_rooms"],
        ))
    }

    /// The IDs of the rooms that a local user has joined, read through the admin API.
    pub async fn rooms_joined_by(&self, user: &str) -> Result<Vec<String>> {
        let path = format!("{}/joined_rooms", admin_user(1, user));
        Ok(strings(
            &self.get(Actor::Service, &path).await?["joined_rooms"],
        ))
    }

    /// Takes the caller out of a room.
    pub async fn leave_room(&self, caller: &Credentials, room: &RoomId) -> Result<()> {
        let path = format!("{CLIENT}/rooms/{}/leave", escape(room));
        self.request(Actor::Caller(caller), Method::POST, &path, Some(&json!({})))
            .await?;
        Ok(())
    }

    /// Makes a client's request again with other credentials, and without its query.
    pub async fn repeat_as(
        &self,
        caller: &Credentials,
        head: &Parts,
        body: Option<&Value>,
    ) -> Result<Value> {
        self.request(
            Actor::Caller(caller),
            head.method.clone(),
            head.uri.path(),
            body,
        )
        .await
    }

    /// Gives a room a tag for the caller, whose ID is `user`.
    pub async fn tag_room(
        &self,
        caller: &Credentials,
        user: &str,
        room: &RoomId,
        tag: &str,
    ) -> Result<()> {
        let path = tag_path(user, room, tag);
        self.request_bytes(Actor::Caller(caller), Method::PUT, &path, Some(&json!({})))
            .await
            .map(drop)
    }

    /// Takes a tag off a room for the caller, whose ID is `user`.
    pub async fn untag_room(
        &self,
        caller: &Credentials,
        user: &str,
        room: &RoomId,
        tag: &str,
    ) -> Result<()> {
        let path = tag_path(user, room, tag);
        self.request(Actor::Caller(caller), Method::DELETE, &path, None)
            .await?;
        Ok(())
    }

    /// Cancels all that the caller has scheduled.
    pub async fn cancel_delayed_events(&self, caller: &Credentials) -> Result<()> {
        // With delayed events off, Synapse does not know the route, which a lookup would count as a fault.
        let versions: Value = self.get(Actor::Nobody, "/_matrix/client/versions").await?;
        if versions["unstable_features"]["org.matrix.msc4140"] != true {
            return Ok(());
        }
        let scheduled = list(
            self.get(Actor::Caller(caller), DELAYED_EVENTS).await?,
            "delayed_events",
        );
        for event in &scheduled {
            let path = format!(
                "{DELAYED_EVENTS}/{}",
                escape(event["delay_id"].as_str().unwrap_or_default())
            );
            unless(
                &[404],
                self.request_bytes(
                    Actor::Caller(caller),
                    Method::POST,
                    &path,
                    Some(&json!({ "action": "cancel" })),
                )
                .await,
            )?;
        }
        Ok(())
    }

    /// A sync filter that the caller, whose ID is `user`, has stored.
    pub async fn filter(&self, caller: &Credentials, user: &str, id: &str) -> Result<Value> {
        self.get(
            Actor::Caller(caller),
            &format!("{CLIENT}/user/{}/filter/{}", escape(user), escape(id)),
        )
        .await
    }

    /// A `/sync` that returns at once and leaves the caller's presence alone.
    pub async fn sync_now(
        &self,
        caller: &Credentials,
        parameters: &[(&str, String)],
    ) -> Result<Bytes> {
        let query: String = parameters
            .iter()
            .map(|(name, value)| format!("&{name}={}", escape(value)))
            .collect();
        let path = format!("{CLIENT}/sync?timeout=0&set_presence=offline{query}");
        self.request_bytes(Actor::Caller(caller), Method::GET, &path, None)
            .await
    }

    /// One page of the caller's notifications, newest first.
    pub async fn notifications(
        &self,
        caller: &Credentials,
        from: Option<&str>,
        limit: usize,
    ) -> Result<Bytes> {
        let from = from.map_or_else(String::new, |from| format!("&from={}", escape(from)));
        self.request_bytes(
            Actor::Caller(caller),
            Method::GET,
            &format!("{CLIENT}/notifications?limit={limit}{from}"),
            None,
        )
        .await
    }

    /// A local user's pushers, read through the admin API.
    pub async fn pushers(&self, user: &str) -> Result<Vec<Value>> {
        Ok(list(
            self.get(Actor::Service, &format!("{}/pushers", admin_user(1, user)))
                .await?,
            "pushers",
        ))
    }

    /// Adds, changes or removes one of the caller's pushers.
    pub async fn set_pusher(&self, caller: &Credentials, pusher: &Value) -> Result<()> {
        self.request_bytes(
            Actor::Caller(caller),
            Method::POST,
            &format!("{CLIENT}/pushers/set"),
            Some(pusher),
        )
        .await
        .map(drop)
    }
}
