//! Lists on a Synapse whose syncs and state are served by different processes.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use super::*;

/// Passes a `GET` or a request with a JSON body on to another server.
fn pass_on(request: &Message, url: &str) -> Answer {
    let method = request.line.split(' ').next().unwrap();
    let token = request.header("authorization").unwrap_or_default();
    let caller = User::nobody(url).with_token(token.trim_start_matches("Bearer "));
    caller.call(method, request.second_word(), request.json())
}

#[test]
fn a_list_is_followed_and_enforced_through_a_worker() {
    let synapse = &workers().synapse;
    let router = Mock::start(|request, wire| {
        let is_sync = request.line.contains("/sync");
        let url = if is_sync {
            &workers().synapse.url
        } else {
            &workers().router.url
        };
        let answer = pass_on(request, url);
        wire.reply_json(answer.status, answer.json);
    });
    let (keeper, name) = (synapse.register(&unique("keeper"), false), unique("bans"));
    let list = List {
        room: keeper.create_room(json!({ "preset": "public_chat", "room_alias_name": name })),
        alias: format!("#{name}:{}", synapse.name),
        keeper,
    };
    list.ban("server", "spam.example");
    let sidecar = Sidecar::start_through(&router.url, synapse, &list.table("block_rooms = true"));
    wait_for_rules(&sidecar, 1);
    let [spammer, honest, victim] = workers().users(&sidecar);
    let invite = |sender: &User| sender.post("/createRoom", json!({ "invite": [victim.id] }));
    let room = format!("!{name}:x.example");

    let rule = list.ban("user", &spammer.id);
    list.ban("room", &room);
    wait_for_rules(&sidecar, 3);
    until("the block", || synapse.is_blocked(&room));
    invite(&spammer).forbidden();
    let honest_room = invite(&honest).ok()["room_id"].text();
    assert_eq!(victim.invites(1), [honest_room]);

    list.redact(&rule);
    list.end("room", &room);
    wait_for_rules(&sidecar, 1);
    until("the block to end", || !synapse.is_blocked(&room));
    invite(&spammer).ok();
}

/// The real worker's lag is shared by all tests, so a lag of seconds is played by a mock.
#[test]
fn a_change_is_not_lost_to_a_worker_that_still_gives_the_old_rule() {
    let list = List::on(home(), "public_chat");
    let (last_ban, ended_at) = (Mutex::new(Value::Null), Mutex::new(None));
    let lagging = Mock::start(move |request, wire| {
        let mut answer = pass_on(request, &home().synapse.url);
        if request.line.contains("/state/") && request.line.contains("spam") {
            let (mut last_ban, mut ended_at) = (last_ban.lock().unwrap(), ended_at.lock().unwrap());
            if answer.json["content"].has("m.ban") {
                *last_ban = answer.json.clone();
            } else if ended_at.get_or_insert_with(Instant::now).elapsed() < Duration::from_secs(4) {
                answer.json = last_ban.clone();
            }
        }
        wire.reply_json(answer.status, answer.json);
    });
    let sidecar = Sidecar::start_through(&lagging.url, &home().synapse, &list.table(""));
    // The start and the join each bring a whole read, which this mock does not make stale.
    until("both whole reads", || {
        lagging.seen("/state HTTP").len() >= 2
    });
    list.ban("server", "spam.example");
    until("the ban to be read", || !lagging.seen("spam").is_empty());
    wait_for_rules(&sidecar, 1);

    list.end("server", "spam.example");
    until("the rule to end", || !refuses(&sidecar, "@a:spam.example"));
}
