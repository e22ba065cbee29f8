//! A small Matrix client.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use reqwest::{
    blocking::{Client, ClientBuilder, RequestBuilder, Response},
    header::HeaderMap,
};

use super::*;

pub fn http_builder() -> ClientBuilder {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    Client::builder()
        .no_proxy()
        .danger_accept_invalid_certs(true)
        .redirect(reqwest::redirect::Policy::none())
        .timeout(Duration::from_secs(120))
}

/// Keeps no connection, so that a restart or a leak shows as it is.
pub fn http() -> &'static Client {
    static CLIENT: LazyLock<Client> =
        LazyLock::new(|| http_builder().pool_max_idle_per_host(0).build().unwrap());
    &CLIENT
}

pub fn encode(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

#[derive(Debug)]
pub struct Answer {
    pub url: String,
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub json: Value,
}

impl Answer {
    pub fn of(response: Response) -> Self {
        Self::try_of(response).unwrap()
    }

    fn try_of(response: Response) -> Option<Self> {
        let (url, status, headers) = (
            response.url().to_string(),
            response.status().as_u16(),
            response.headers().clone(),
        );
        let body = response.bytes().ok()?.to_vec();
        Some(Self {
            url,
            status,
            headers,
            json: serde_json::from_slice(&body).unwrap_or_default(),
            body,
        })
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}: {}", self.url, self.json);
        self.json
    }

    /// Asserts a Matrix error that a browser can read.
    #[track_caller]
    pub fn refused(&self, status: u16, errcode: &str) {
        assert_eq!(
            (self.status, self.json["errcode"].as_str()),
            (status, Some(errcode)),
            "{}: {}",
            self.url,
            self.json
        );
        assert_eq!(
            self.headers
                .get_all("access-control-allow-origin")
                .iter()
                .collect::<Vec<_>>(),
            ["*"]
        );
    }

    #[track_caller]
    pub fn forbidden(&self) {
        self.refused(403, "M_FORBIDDEN");
    }
}

#[derive(Clone)]
pub struct User {
    pub id: String,
    pub token: String,
    /// Where requests go.
    pub base: String,
    pub(super) synapse: String,
    /// Under MAS, where the tokens of their requests come from.
    pub mas_login: Option<Arc<MasLogin>>,
}

impl User {
    pub fn nobody(base: &str) -> Self {
        Self {
            id: String::new(),
            token: String::new(),
            base: base.into(),
            synapse: base.into(),
            mas_login: None,
        }
    }

    pub fn logged_in(&self, login: &Value) -> Self {
        Self {
            id: login["user_id"].text(),
            ..self.with_token(&login["access_token"].text())
        }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self {
            token: token.into(),
            mas_login: None,
            ..self.clone()
        }
    }

    pub fn at(&self, base: &str) -> Self {
        Self {
            base: base.into(),
            ..self.clone()
        }
    }

    pub fn via(&self, sidecar: &Sidecar) -> Self {
        self.at(&sidecar.url)
    }

    /// The same user, going round the sidecar.
    pub fn direct(&self) -> Self {
        self.at(&self.synapse)
    }

    pub fn new_device(&self) -> Self {
        let login = json!({ "type": "m.login.password", "identifier": { "type": "m.id.user", "user": self.id }, "password": PASSWORD });
        self.logged_in(&self.with_token("").post("/login", login).ok())
    }

    pub fn localpart(&self) -> &str {
        self.id[1..].split(':').next().unwrap()
    }

    /// A path without a prefix of its own is under `/_matrix/client/v3`.
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let prefix = if path.starts_with("/_") || path.starts_with("/.") {
            ""
        } else {
            "/_matrix/client/v3"
        };
        let request = http().request(
            method.parse().unwrap(),
            format!("{}{prefix}{path}", self.base),
        );
        match &self.mas_login {
            Some(login) => request.bearer_auth(login.token()),
            None if self.token.is_empty() => request,
            None => request.bearer_auth(&self.token),
        }
    }

    pub fn try_call(&self, method: &str, path: &str, body: Value) -> Option<Answer> {
        let request = self.request(method, path);
        Answer::try_of(
            if body.is_null() {
                request
            } else {
                request.json(&body)
            }
            .send()
            .ok()?,
        )
    }

    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: Value) -> Answer {
        match self.try_call(method, path, body) {
            Some(answer) => answer,
            None => panic!("no answer to {method} {path}"),
        }
    }

    /// A body that is sent as it is written.
    pub fn call_raw(&self, method: &str, path: &str, content_type: &str, body: &str) -> Answer {
        Answer::of(
            self.request(method, path)
                .header("content-type", content_type)
                .body(body.to_owned())
                .send()
                .unwrap(),
        )
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        self.call("GET", path, Value::Null)
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Answer {
        self.call("POST", path, body)
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Answer {
        self.call("PUT", path, body)
    }

    #[track_caller]
    pub fn create_room(&self, request: Value) -> String {
        self.post("/createRoom", request).ok()["room_id"].text()
    }

    /// A public room that the others have joined.
    #[track_caller]
    pub fn room_with(&self, others: &[&User]) -> String {
        self.room_like(json!({}), others)
    }

    #[track_caller]
    pub fn room_like(&self, mut request: Value, others: &[&User]) -> String {
        request["preset"] = "public_chat".into();
        let room = self.create_room(request);
        for other in others {
            other
                .post(
                    &format!(
                        "/join/{room}?server_name={}",
                        self.id.split_once(':').unwrap().1
                    ),
                    json!({}),
                )
                .ok();
        }
        room
    }

    pub fn join(&self, room: &str) -> Answer {
        self.post(&format!("/rooms/{room}/join"), json!({}))
    }

    /// Joins another server's room, and waits until Synapse has its state and so shows it.
    #[track_caller]
    pub fn join_fully(&self, room: &str) {
        self.join(room).ok();
        self.direct().get(&format!("/rooms/{room}/members")).ok();
        until("a joined room to be shown", || {
            self.direct().sync()["rooms"]["join"].get(room).is_some()
        });
    }

    pub fn leave(&self, room: &str) -> Answer {
        self.post(&format!("/rooms/{room}/leave"), json!({}))
    }

    pub fn invite(&self, room: &str, user: &User) -> Answer {
        self.post(
            &format!("/rooms/{room}/invite"),
            json!({ "user_id": user.id }),
        )
    }

    pub fn try_send(&self, room: &str, content: Value) -> Answer {
        self.put(
            &format!("/rooms/{room}/send/m.room.message/{}", unique("txn")),
            content,
        )
    }

    #[track_caller]
    pub fn send(&self, room: &str, content: Value) -> String {
        self.try_send(room, content).ok()["event_id"].text()
    }

    #[track_caller]
    pub fn say(&self, room: &str, body: &str) -> String {
        self.send(room, text(body))
    }

    pub fn set_state(&self, room: &str, kind: &str, content: Value) -> Answer {
        self.put(&format!("/rooms/{room}/state/{kind}/"), content)
    }

    #[track_caller]
    pub fn set_level(&self, room: &str, user: &User, level: i64) {
        let mut levels = self
            .get(&format!("/rooms/{room}/state/m.room.power_levels/"))
            .ok();
        levels["users"][&user.id] = level.into();
        self.set_state(room, "m.room.power_levels", levels).ok();
    }

    #[track_caller]
    pub fn sync(&self) -> Value {
        self.sync_with(json!({ "room": { "timeline": { "limit": 50 } } }), "")
    }

    /// The filter is made unique, since Synapse keeps each sync's reply for two minutes.
    #[track_caller]
    pub fn sync_with(&self, mut filter: Value, query: &str) -> Value {
        filter["presence"] = json!({ "not_senders": [format!("@{}:x", unique("nobody"))] });
        self.get(&format!(
            "/sync?filter={}&{query}",
            encode(&filter.to_string())
        ))
        .ok()
    }

    #[track_caller]
    pub fn sync_since(&self, earlier: &Value) -> Value {
        self.sync_with(
            json!({}),
            &format!("since={}", earlier["next_batch"].text()),
        )
    }

    pub fn try_sliding_sync(&self, query: &str) -> Answer {
        let list =
            json!({ "ranges": [[0, 50]], "timeline_limit": 20, "required_state": [["*", "*"]] });
        let extensions = json!({ "account_data": { "enabled": true }, "typing": { "enabled": true }, "receipts": { "enabled": true } });
        self.post(
            &format!("/_matrix/client/unstable/org.matrix.simplified_msc3575/sync?{query}"),
            json!({ "lists": { "all": list }, "extensions": extensions }),
        )
    }

    #[track_caller]
    pub fn sliding_sync(&self) -> Value {
        self.try_sliding_sync("").ok()
    }

    /// The rooms that the user is invited to, once there are `count`.
    #[track_caller]
    pub fn invites(&self, count: usize) -> Vec<String> {
        eventually("invites", || {
            let sync = self.sync();
            let rooms: Vec<_> = sync["rooms"]["invite"]
                .as_object()?
                .keys()
                .cloned()
                .collect();
            (rooms.len() >= count).then_some(rooms)
        })
    }

    pub fn room_admin(&self, method: &str, room: &str, rest: &str, body: Value) -> Answer {
        self.call(
            method,
            &format!("/_matrix/client/v1/admin/rooms/{room}{rest}"),
            body,
        )
    }

    #[track_caller]
    pub fn block(&self, room: &str, blocked: bool) {
        assert_eq!(
            self.room_admin("PUT", room, "/blocked", json!({ "blocked": blocked }))
                .ok(),
            json!({ "blocked": blocked })
        );
    }

    #[track_caller]
    pub fn delete_room(&self, room: &str, block: bool) {
        assert_eq!(
            self.room_admin("DELETE", room, "", json!({ "block": block }))
                .ok(),
            json!({ "room_id": room })
        );
    }

    #[track_caller]
    pub fn wait_for_deletion(&self, room: &str) -> Value {
        eventually("a deletion", || {
            Some(self.room_admin("GET", room, "/status", Value::Null).ok())
                .filter(|status| status["done"] == true)
        })
    }
}

pub fn text(body: &str) -> Value {
    json!({ "msgtype": "m.text", "body": body, "m.mentions": {} })
}

/// A message that mentions `user` and `others` strangers, who are new each time.
pub fn mention(user: &User, others: usize) -> Value {
    let users: Vec<_> = std::iter::repeat_with(|| format!("@{}:x", unique("other")))
        .take(others)
        .chain([user.id.clone()])
        .collect();
    json!({ "msgtype": "m.text", "body": unique("look "), "m.mentions": { "user_ids": users } })
}

pub fn timeline<'a>(sync: &'a Value, room: &str) -> &'a Value {
    &sync["rooms"]["join"][room]["timeline"]["events"]
}

/// Whether an event, which must be in the list, has the suppression marker.
#[track_caller]
pub fn is_marked(events: &Value, id: &str) -> bool {
    let event = events.find("event_id", id);
    assert!(!event.is_null(), "{id} is not in {events}");
    event["unsigned"][MARKER] == false
}
