//! Listed senders' invites.

use super::*;
use crate::blocking_federation::next_pdu;

const REFUSAL: &str = "does not accept invites";

#[track_caller]
fn assert_refused(answer: Answer) {
    answer.forbidden();
    assert!(answer.json.has(REFUSAL), "{}", answer.json);
}

#[test]
fn a_listed_client_cannot_invite_a_local_user_in_any_spelling() {
    let (list, [spammer, other, victim]) = (List::new(), home().users());
    let bridge = other.with_token("bridge");
    let request = json!({ "type": "m.login.application_service", "username": unique("bridged"), "inhibit_login": true });
    let bridged = bridge.post("/register", request).ok()["user_id"].text();
    list.ban("user", &spammer.id);
    list.ban("user", &bridged);
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 2);
    let [spammer, other, bridge] = [spammer, other, bridge].map(|user| user.via(&sidecar));
    let room = spammer.create_room(json!({}));

    let (id, invite) = (&victim.id, json!({ "membership": "invite" }));
    let address = json!({ "medium": "email", "address": "a@x.example", "id_server": "127.0.0.1:1", "id_access_token": "t" });
    let member = json!({ "type": "m.room.member", "state_key": id, "content": invite });
    for (method, path, body) in [
        (
            "POST",
            format!("/rooms/{room}/invite"),
            json!({ "user_id": id }),
        ),
        (
            "PUT",
            format!("/_matrix/client/api/v1/rooms/{}/invite/1", encode(&room)),
            json!({ "user_id": id }),
        ),
        ("POST", format!("/rooms/{room}/invite"), address.clone()),
        (
            "PUT",
            format!("/rooms/{room}/state/m%2Eroom.member/{}", encode(id)),
            invite.clone(),
        ),
        (
            "PUT",
            format!("/rooms/{room}/state/m.room.member/{id}?org.matrix.msc4140.delay=1"),
            invite.clone(),
        ),
        ("POST", "/createRoom".into(), json!({ "invite": [id] })),
        (
            "PUT",
            "/createRoom/2".into(),
            json!({ "invite": { id: 1 } }),
        ),
        (
            "POST",
            "/createRoom".into(),
            json!({ "initial_state": [member] }),
        ),
        (
            "POST",
            "/createRoom".into(),
            json!({ "invite_3pid": [address] }),
        ),
    ] {
        assert_refused(spammer.call(method, &path, body));
    }
    let (path, token) = (format!("/rooms/{room}/invite"), &spammer.token);
    let twice = format!(r#"{{"user_id":"@a:x.example","user\u005fid":"{id}"}}"#);
    assert_refused(spammer.call_raw("POST", &path, "application/json", &twice));
    let form = format!(r#"{{"user_id":"{id}","a":"&access_token={token}&"}}"#);
    assert_refused(sidecar.nobody().call_raw(
        "POST",
        &path,
        "application/x-www-form-urlencoded",
        &form,
    ));
    let as_bridged = format!("/createRoom?user_id={}", encode(&bridged));
    assert_refused(bridge.post(&as_bridged, json!({ "invite": [id] })));
    assert!(victim.sync()["rooms"]["invite"].is_null());

    // The same user can still invite elsewhere, knock and ban, and others can invite.
    spammer.invite(&room, &remote().user()).ok();
    let ban = json!({ "membership": "ban" });
    spammer
        .put(&format!("/rooms/{room}/state/m.room.member/{id}"), ban)
        .ok();
    let knock = json!({ "type": "m.room.join_rules", "content": { "join_rule": "knock" } });
    let others = other.create_room(json!({ "invite": [id], "initial_state": [knock] }));
    spammer.post(&format!("/knock/{others}"), json!({})).ok();
    assert_eq!(victim.invites(1), [others]);
}

#[test]
fn a_listed_servers_invite_is_refused_without_a_call_to_synapse() {
    let (list, tap) = (List::new(), Tap::before(&home().synapse));
    let ([spammer, friend], victim) = (remote().users(), home().user());
    let (origin, target) = (&remote().synapse, &home().synapse);
    list.ban("server", &origin.name);
    let exception = format!("[policy.exceptions]\nusers = ['@{}:*']", friend.localpart());
    let sidecar = tap.sidecar(target, &list.table(&exception));
    wait_for_rules(&sidecar, 1);

    let name = unique("invited");
    let room = format!("!{name}:{}", origin.name);
    let invite_from = |sender: &User| {
        origin.invite_with_state(&sidecar.url, target, &room, sender, &victim, json!([]))
    };
    assert_refused(invite_from(&spammer));
    let event = json!({ "type": "m.room.member", "room_id": room, "sender": spammer.id, "state_key": victim.id, "content": { "membership": "invite" } });
    // Neither another origin nor a second sender hides the one that Synapse would read.
    let mut decoyed = event.clone();
    decoyed["event"] = json!({ "sender": friend.id });
    for (path, body) in [
        (format!("/v1/invite/{room}/$e"), decoyed),
        (
            format!("/v2/invite/{room}/$e"),
            json!({ "sender": friend.id, "event": event }),
        ),
        (
            format!("/v1/exchange_third_party_invite/{room}"),
            event.clone(),
        ),
        (
            format!("/v1/exchange_third_party_invite/{name}"),
            event.clone(),
        ),
    ] {
        assert_refused(origin.federate_at(
            &sidecar.url,
            "other.example",
            target,
            "PUT",
            &path,
            body,
        ));
    }
    assert!(tap.mock.seen(&name).is_empty() && !target.knows(&room));

    let bound = |sender: &User| json!({ "sender": sender.id, "mxid": victim.id, "room_id": room });
    let batch = json!({ "invites": [bound(&spammer), bound(&friend)] });
    sidecar
        .nobody()
        .post("/_matrix/federation/v1/3pid/onbind", batch);
    assert_eq!(
        tap.mock.seen("onbind")[0].json(),
        json!({ "invites": [bound(&friend)] })
    );

    invite_from(&friend).ok();
    assert_eq!(victim.invites(1), [room]);
    assert_eq!(status_of(&sidecar, &friend.id), "excepted");
}

#[test]
fn a_clients_invite_waits_for_whoami_only_if_a_rule_could_refuse_it() {
    let (list, tap, synapse) = (List::new(), Tap::before(&home().synapse), &home().synapse);
    list.ban("server", "*.spam.example");
    list.ban("user", "@*:spam.example");
    list.ban("user", "@one:x.example");
    let sidecar = tap.sidecar(synapse, &list.table(""));
    wait_for_rules(&sidecar, 3);
    let [sender, first, second] = home().users();
    let (room, sender) = (sender.create_room(json!({})), sender.via(&sidecar));
    tap.set(Trap::Fail, &["/whoami"]);
    sender.invite(&room, &first).ok();

    list.take_down("user", "@hidden:x.example");
    wait_for_rules(&sidecar, 4);
    sender.invite(&room, &remote().user()).ok();
    sender.invite(&room, &second).refused(502, "M_UNKNOWN");
    assert!(!synapse.state(&room).has(&second.id));
    tap.open();
    sender.invite(&room, &second).ok();
}

#[test]
fn an_unlisted_client_is_told_what_synapse_would_tell_it() {
    let (list, synapse) = (List::new(), &home().synapse);
    list.ban("user", "@spam*:*");
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 1);
    let [owner, invitee, locked] = home().users().map(|user| user.direct());
    let room = owner.create_room(json!({}));
    let login = format!("/_synapse/admin/v1/users/{}/login", owner.id);
    let expired = synapse.root().post(&login, json!({ "valid_until_ms": 1 }));
    let expired = owner.with_token(&expired.ok()["access_token"].text());
    let nobody = User::nobody(&synapse.url);
    let guest = nobody.post("/register?kind=guest", json!({})).ok();
    synapse.admin_put(
        &format!("v2/users/{}", locked.id),
        json!({ "locked": true }),
    );
    let as_unknown = format!("?user_id=@{}:{}", unique("bridged"), synapse.name);

    for (caller, query, status) in [
        (expired, "", 401),
        (locked, "", 401),
        (owner.with_token("revoked"), "", 401),
        (nobody, "", 401),
        (owner.with_token(&guest["access_token"].text()), "", 403),
        (owner.with_token("bridge"), "", 403),
        (owner.with_token("bridge"), as_unknown.as_str(), 403),
    ] {
        let path = format!("/rooms/{room}/invite{query}");
        let [direct, through] = [caller.clone(), caller.via(&sidecar)]
            .map(|caller| caller.post(&path, json!({ "user_id": invitee.id })));
        assert_eq!((through.status, direct.status), (status, status));
        for key in ["errcode", "soft_logout"] {
            assert_eq!(through.json[key], direct.json[key], "{}", direct.json);
        }
    }
}

#[test]
fn an_invite_that_comes_only_with_a_rooms_events_is_delivered_marked() {
    let (list, spammer, synapse) = (List::new(), remote().user(), &home().synapse);
    let request = json!({ "power_level_content_override": { "invite": 0 } });
    let room = &home().user().room_like(request, &[&spammer]);
    list.ban("user", &spammer.id);
    let sidecar = home().another(&list.table(""));
    wait_for_rules(&sidecar, 1);

    // An event that Synapse fetches to fill a gap passes no sidecar, like the second here.
    for url in [&sidecar.url, &synapse.url] {
        let (origin, victim) = (&remote().synapse, home().user().via(&sidecar));
        let (_, message) = next_pdu(synapse, room, &spammer, text(""));
        let (id, invite) = origin.pdu(json!({
            "type": "m.room.member", "room_id": room, "sender": spammer.id, "state_key": victim.id,
            "content": { "membership": "invite" },
            "auth_events": message["auth_events"], "prev_events": message["prev_events"],
        }));
        let body = json!({ "origin": origin.name, "origin_server_ts": 1, "pdus": [invite] });
        let path = format!("/v1/send/{}", unique("invite"));
        let answer = origin.federate_at(url, &origin.name, synapse, "PUT", &path, body);
        assert_eq!(answer.ok()["pdus"][&id], json!({}));
        assert_eq!(victim.invites(1), [room.as_str()]);
        let sync = victim.sync();
        let state = &sync["rooms"]["invite"][room]["invite_state"]["events"];
        assert_eq!(
            state.find("state_key", &victim.id)["unsigned"][MARKER],
            false
        );
    }
}
