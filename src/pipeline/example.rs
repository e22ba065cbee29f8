//! A small feature that uses nothing but the trait, and its test. It is also the example in
//! `docs/contributing.md`.

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{ClientRequest, Concern, Feature, Outcome, Pipeline, Registration, SearchedReply};
use crate::{
    config::{self, FeatureSettings, Section},
    context::Context,
    endpoint::{Action, Endpoint, Route},
    matrix::{Error, Result},
    rewrite::Edits,
    store::Store,
    wire::{self, Request},
};

/// Refuses sends into one room, says which room that is, and labels urgent messages.
struct QuietRoom {
    context: Arc<Context>,
}

#[derive(Debug)]
struct Settings {
    room: String,
}

static WHICH_ROOM: Route = Route::new(
    &[Method::GET],
    &["/_matrix/client/unstable/org.example/"],
    "quiet_room",
    "quiet",
);

#[async_trait]
impl Feature for QuietRoom {
    fn read_settings(file: &Section, settings: &mut FeatureSettings) {
        let room = file
            .section("quiet")
            .text("room", |text| Ok(text.to_owned()));
        settings.add(Settings {
            room: room.unwrap_or_default(),
        });
    }

    fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
        })
    }

    fn routes() -> &'static [Route] {
        std::slice::from_ref(&WHICH_ROOM)
    }

    fn flags(&self) -> Vec<&'static str> {
        vec!["org.example.quiet"]
    }

    fn concern(&self, endpoint: &Endpoint, _: &Request) -> Concern {
        Concern::when(endpoint.is(&WHICH_ROOM) || matches!(endpoint.action, Action::Send { .. }))
    }

    async fn guard(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        let settings = self.context.settings::<Settings>();
        if request
            .room
            .as_ref()
            .is_some_and(|room| *room == settings.room)
        {
            return Err(Error::forbidden("This room is quiet."));
        }
        Ok(())
    }

    async fn answer<'a>(self: Arc<Self>, request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        if !request.endpoint.is(&WHICH_ROOM) {
            return Ok(Outcome::Continue(request));
        }
        Ok(Outcome::Answered(wire::ok(
            &json!({ "room_id": self.context.settings::<Settings>().room }),
        )))
    }

    fn search_strings() -> &'static [&'static str] {
        &["URGENT\""]
    }

    async fn edit_reply(
        self: Arc<Self>,
        reply: &SearchedReply<'_>,
        edits: &mut Edits,
    ) -> Result<()> {
        for event in &reply.found.events {
            let body = event
                .json
                .get("content")
                .and_then(|content| content.text("body"));
            if body.is_some_and(|body| body.ends_with("URGENT")) {
                edits.merge(event.json, &["unsigned"], &[("org.example.urgent", "true")]);
            }
        }
        Ok(())
    }
}

/// Stands in for Synapse, and answers every request with the same two messages.
async fn origin() -> u16 {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let body = json!({ "chunk": [{ "content": { "body": "URGENT" } }, { "content": { "body": "calm" } }] });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let mut lines = BufReader::new(stream).lines();
            while lines
                .next_line()
                .await
                .unwrap()
                .is_some_and(|line| !line.is_empty())
            {}
            let reply = format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{body}");
            lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
        }
    });
    port
}

#[tokio::test]
async fn a_feature_adds_a_setting_a_route_a_guard_and_an_edit_through_the_trait_alone() {
    let (features, folder) = (
        [Registration::of::<QuietRoom>()],
        tempfile::tempdir().unwrap(),
    );
    let source = format!(
        "homeserver = {{ url = 'http://127.0.0.1:{}', admin_token = 't' }}\n\
        listen = [{{ address = '127.0.0.1:1' }}]\nquiet = {{ room = '!quiet:x' }}",
        origin().await
    );
    let config = config::parse(
        &folder.path().join("a.toml"),
        &source,
        &[features[0].read_settings],
    )
    .unwrap();
    let store = Store::open(&config.store).await.unwrap();
    let pipeline = Pipeline::new(Context::new(config, store), &features);
    let call = async |method: &str, path: &str| -> (u16, Value) {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("/_matrix/client/{path}"));
        let reply = pipeline
            .clone()
            .handle(Box::new(request.body(wire::Body::Empty).unwrap()))
            .await;
        let (head, body) = reply.into_parts();
        (
            head.status.as_u16(),
            serde_json::from_slice(&body.collect().await.unwrap().to_bytes()).unwrap_or_default(),
        )
    };

    let route = "unstable/org.example/quiet_room";
    assert_eq!(
        call("GET", route).await,
        (200, json!({ "room_id": "!quiet:x" }))
    );
    assert_eq!(
        [call("OPTIONS", route).await.0, call("PUT", route).await.0],
        [204, 405]
    );
    assert_eq!(
        call("GET", "versions").await.1["unstable_features"],
        json!({ "org.example.quiet": true })
    );

    assert_eq!(
        call("PUT", "v3/rooms/%21quiet%3Ax/send/m.room.message/1")
            .await
            .0,
        403
    );
    assert_eq!(
        call("PUT", "v3/rooms/!other:x/send/m.room.message/1")
            .await
            .0,
        200
    );

    let (_, messages) = call("GET", "v3/rooms/!quiet:x/messages").await;
    assert_eq!(
        messages["chunk"][0]["unsigned"],
        json!({ "org.example.urgent": true })
    );
    assert_eq!(
        messages["chunk"][1],
        json!({ "content": { "body": "calm" } })
    );
}
