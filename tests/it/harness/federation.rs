//! Requests and events signed with a test server's own key.

use aws_lc_rs::{digest, signature::Ed25519KeyPair};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};

use super::*;

fn sha256(value: &Value) -> digest::Digest {
    digest::digest(&digest::SHA256, value.to_string().as_bytes())
}

impl Synapse {
    fn sign(&self, value: &Value) -> String {
        STANDARD_NO_PAD.encode(
            Ed25519KeyPair::from_seed_unchecked(&self.signing_seed)
                .unwrap()
                .sign(value.to_string().as_bytes()),
        )
    }

    /// Completes a message or a bare membership event for room version 11 or 12, and names it.
    pub fn pdu(&self, mut event: Value) -> (String, Value) {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        for (key, default) in [
            ("origin_server_ts", json!(now + fastrand::u64(..1000))),
            ("depth", json!(50)),
            ("prev_events", json!([])),
            ("auth_events", json!([])),
        ] {
            event.as_object_mut().unwrap().entry(key).or_insert(default);
        }
        event["hashes"] = json!({ "sha256": STANDARD_NO_PAD.encode(sha256(&event)) });
        let mut redacted = event.clone();
        if event["type"] != "m.room.member" {
            redacted["content"] = json!({});
        }
        event["signatures"] = json!({ &self.name: { "ed25519:test": self.sign(&redacted) } });
        (
            format!("${}", URL_SAFE_NO_PAD.encode(sha256(&redacted))),
            event,
        )
    }

    /// A request to another server's TLS listener, under `/_matrix/federation`.
    pub fn federate(&self, target: &Synapse, method: &str, path: &str, body: Value) -> Answer {
        self.federate_at(
            &format!("https://{}", target.name),
            &self.name,
            target,
            method,
            path,
            body,
        )
    }

    /// The signature holds only if `origin` is this server's name.
    pub fn federate_at(
        &self,
        base: &str,
        origin: &str,
        target: &Synapse,
        method: &str,
        path: &str,
        body: Value,
    ) -> Answer {
        let uri = format!("/_matrix/federation{path}");
        let mut signed =
            json!({ "method": method, "uri": uri, "origin": origin, "destination": target.name });
        let mut request = User::nobody(base).request(method, &uri);
        if !body.is_null() {
            request = request.json(&body);
            signed["content"] = body;
        }
        let header = format!(
            r#"X-Matrix origin="{origin}",destination="{}",key="ed25519:test",sig="{}""#,
            target.name,
            self.sign(&signed)
        );
        let request = request.header("authorization", header);
        // Synapse takes one transaction at a time from a server, which may be sending its own.
        eventually("a turn to send a transaction", || {
            let answer = Answer::of(request.try_clone().unwrap().send().unwrap());
            (answer.json["error"] != "Too many concurrent transactions").then_some(answer)
        })
    }

    pub fn transaction(&self, target: &Synapse, pdus: &[Value], edus: &[Value]) -> Answer {
        let body =
            json!({ "origin": self.name, "origin_server_ts": 1, "pdus": pdus, "edus": edus });
        self.federate(
            target,
            "PUT",
            &format!("/v1/send/{}", unique("forged")),
            body,
        )
    }

    /// An invite into a room of version 11, with any state at all.
    pub fn invite_with_state(
        &self,
        base: &str,
        target: &Synapse,
        room: &str,
        sender: &User,
        user: &User,
        state: Value,
    ) -> Answer {
        let event = json!({ "type": "m.room.member", "room_id": room, "sender": sender.id, "state_key": user.id, "content": { "membership": "invite" } });
        let (id, event) = self.pdu(event);
        let body = json!({ "room_version": "11", "event": event, "invite_room_state": state });
        self.federate_at(
            base,
            &self.name,
            target,
            "PUT",
            &format!("/v2/invite/{}/{}", encode(room), encode(&id)),
            body,
        )
    }
}
