//! Policy lists on a second server.

mod blocks;
mod endings;
mod following;
mod invites;
mod local_users;
mod pausing;
mod safeguards;
mod unbans;
mod with_workers;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::STANDARD};

use crate::harness::*;

/// A list's room, and the user who writes its rules.
pub struct List {
    keeper: User,
    room: String,
    alias: String,
}

impl List {
    pub fn new() -> Self {
        Self::on(remote(), "public_chat")
    }

    fn on(server: &Server, preset: &str) -> Self {
        let (keeper, name) = (server.user().direct(), unique("bans"));
        Self {
            room: keeper.create_room(json!({ "preset": preset, "room_alias_name": name })),
            alias: format!("#{name}:{}", server.synapse.name),
            keeper,
        }
    }

    /// Its table in the configuration, with `more` lines after it.
    pub fn table(&self, more: &str) -> String {
        format!("[[policy.lists]]\nroom = '{}'\n{more}\n", self.alias)
    }

    /// Sends a state event, and returns its ID.
    fn put(&self, event_type: &str, key: &str, content: Value) -> String {
        let path = format!("/rooms/{}/state/{event_type}/{}", self.room, encode(key));
        self.keeper.put(&path, content).ok()["event_id"].text()
    }

    fn put_rule(&self, kind: &str, entity: &str, content: Value) -> String {
        let (event_type, key) = (format!("m.policy.rule.{kind}"), format!("rule:{entity}"));
        self.put(&event_type, &key, content)
    }

    pub fn ban(&self, kind: &str, entity: &str) -> String {
        self.put_rule(kind, entity, ban(entity))
    }

    /// Writes a hashed takedown, as Draupnir does.
    fn take_down(&self, kind: &str, entity: &str) {
        let hashes = json!({ "sha256": sha256(entity) });
        let content = json!({ "org.matrix.msc4205.hashes": hashes, "recommendation": "org.matrix.msc4204.takedown" });
        self.put_rule(kind, entity, content);
    }

    fn end(&self, kind: &str, entity: &str) {
        self.put_rule(kind, entity, json!({}));
    }

    fn redact(&self, event: &str) {
        let (event, transaction) = (encode(event), unique("txn"));
        let path = format!("/rooms/{}/redact/{event}/{transaction}", self.room);
        self.keeper.put(&path, json!({})).ok();
    }

    /// What `astrocyte policy list` says of it.
    pub fn status(&self, sidecar: &Sidecar) -> Value {
        let lists = sidecar.run(&["policy", "list"]);
        lists.find("list", &self.alias).clone()
    }
}

fn ban(entity: &str) -> Value {
    json!({ "entity": entity, "recommendation": "m.ban", "reason": "spam" })
}

fn sha256(text: &str) -> String {
    STANDARD.encode(digest(&SHA256, text.as_bytes()))
}

/// Waits until the server holds this many records of a kind.
#[track_caller]
fn wait_for_count(sidecar: &Sidecar, kind: &str, count: u32) {
    until(&format!("{count} {kind}"), || {
        sidecar.metric(&format!(r#"records{{kind="{kind}"}}"#)) == f64::from(count)
    });
}

#[track_caller]
pub fn wait_for_rules(sidecar: &Sidecar, count: u32) {
    wait_for_count(sidecar, "policy_rules", count);
}

/// Whether the running server refuses this sender's invites. The request is not signed, so Synapse
/// refuses it otherwise, with another status.
fn refuses(sidecar: &Sidecar, sender: &str) -> bool {
    let path = "/_matrix/federation/v2/invite/!r:x.example/$e";
    let body = json!({ "event": { "sender": sender } });
    let answer = sidecar.nobody().put(path, body);
    assert!([401, 403].contains(&answer.status), "{}", answer.json);
    answer.status == 403
}

/// The status of the first rule that `astrocyte policy match` shows.
pub fn status_of(sidecar: &Sidecar, id: &str) -> Value {
    sidecar.run(&["policy", "match", id])["rules"][0]["status"].clone()
}

#[test]
pub fn a_rule_silences_a_sender_and_bans_nobody() {
    let (list, [spammer, other], reader) = (List::new(), remote().users(), home().user());
    let room = home().user().room_with(&[&reader, &spammer, &other]);
    list.ban("user", &spammer.id);
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 1);
    let reader = reader.via(&sidecar);
    let is_silenced = |sender: &User| {
        let event = sender.say(&room, &unique("hello "));
        home().synapse.wait_for(&room, &event);
        is_marked(timeline(&reader.sync(), &room), &event)
    };
    assert!(is_silenced(&spammer) && !is_silenced(&other));
    assert_eq!(home().synapse.membership(&room, &spammer), "join");

    list.end("user", &spammer.id);
    wait_for_rules(&sidecar, 0);
    assert!(!is_silenced(&spammer));
}
