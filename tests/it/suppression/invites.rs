//! Floods of invites, the invites of listed senders, and the honest ones that look like them.

use super::crowd::{Crowd, bridged_user, crowd, first, is_invite_marked, join};
use crate::{blocking_federation::next_pdu, harness::*};

fn ids(people: &[User]) -> Vec<&str> {
    people.iter().map(|person| person.id.as_str()).collect()
}

fn invite_by_state(sender: &User, room: &str, person: &User) {
    let path = format!("/rooms/{room}/state/m.room.member/{}", person.id);
    sender.put(&path, json!({ "membership": "invite" })).ok();
}

/// A new room to which the sender has invited these people, one by one and by both routes.
fn invite_each(sender: &User, people: &[User]) -> String {
    let room = sender.create_room(json!({}));
    for (number, person) in people.iter().enumerate() {
        if number % 4 < 2 {
            sender.invite(&room, person).ok();
        } else {
            invite_by_state(sender, &room, person);
        }
    }
    room
}

#[test]
fn of_thirty_invites_to_strangers_the_first_ten_ring() {
    let people = &crowd().people[..30];
    for room in [
        invite_each(&home().user(), people),
        invite_each(&remote().user(), people),
        home().user().create_room(json!({ "invite": ids(people) })),
    ] {
        assert_eq!(crowd().rung_in(&room, people), first(10, 30));
        for (person, is_spam) in [(&people[9], false), (&people[10], true)] {
            assert_eq!(is_invite_marked(person, &room), is_spam);
            let sliding = person.sliding_sync();
            assert_eq!(sliding["rooms"][&room]["invite_state"].has(MARKER), is_spam);
            let notifications = "/notifications?limit=500";
            assert!(person.direct().get(notifications).ok().has(&room));
            assert_eq!(person.get(notifications).ok().has(&room), !is_spam);
        }
    }
}

#[test]
fn a_flood_of_encrypted_direct_chats_is_one_by_every_spelling_of_the_route() {
    let people = &crowd().people[..13];
    let encryption =
        json!({ "type": "m.room.encryption", "content": { "algorithm": "m.megolm.v1.aes-sha2" } });
    for sender in [home().user(), remote().user()] {
        let mut request = json!({ "is_direct": true, "initial_state": [encryption] });
        let room = sender.create_room(request.clone());
        for (number, person) in people[..12].iter().enumerate() {
            let version = ["r0", "unstable", "api/v1"][number % 3];
            let path = format!(
                "/_matrix/client/{version}/rooms/{}/invite/{number}",
                encode(&room)
            );
            sender.put(&path, json!({ "user_id": person.id })).ok();
        }
        request["invite"] = json!([people[12].id]);
        let chat = sender.put("/createRoom/1", request).ok()["room_id"].text();
        assert_eq!(crowd().rung_in(&room, &people[..12]), first(10, 12));
        assert_eq!(crowd().rung_in(&chat, &people[12..]), [false]);
    }
}

#[test]
fn an_admins_team_is_invited_while_synapse_is_slow_to_say_who_they_are_and_then_rings() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(
        &home().synapse,
        &format!("{IMPATIENT}\nmax_invites = 1\n{RELAY}"),
    );
    let crowd = Crowd::behind(&sidecar, 3);
    let admin = home()
        .synapse
        .register(&unique("admin"), true)
        .via(&sidecar);
    tap.set(Trap::Before, &["/_synapse/admin/v2/users/"]);
    let room = invite_each(&admin, &crowd.people);
    tap.wait_until_caught(1);
    assert!(!is_invite_marked(&crowd.people[2], &room));
    tap.open();
    until("every phone to ring", || {
        crowd.rung_in(&room, &crowd.people) == [true; 3]
    });
    assert!(tap.mock.seen("/joined_rooms").is_empty());
}

#[test]
fn invites_that_are_sent_at_once_are_counted_exactly() {
    let (people, sender) = (&crowd().people[..30], home().user());
    let room = sender.create_room(json!({}));
    in_parallel(people, |person| sender.invite(&room, person).ok());
    let rung = crowd().rung_in(&room, people);
    assert_eq!(rung.iter().filter(|has_rung| **has_rung).count(), 10);

    // One direct chat for each, which is how most floods come.
    let (people, sender) = (&people[..13], home().user());
    let chats = in_parallel(people, |person| {
        sender.create_room(json!({ "invite": [person.id], "is_direct": true }))
    });
    let marked = people
        .iter()
        .zip(&chats)
        .filter(|(person, chat)| is_invite_marked(person, chat));
    assert_eq!(marked.count(), 3);
}

#[test]
fn admins_bridges_colleagues_and_trusted_senders_invite_a_whole_team() {
    let people = &crowd().people[..12];
    let [colleague, trusted] = home().users();
    let far_colleague = remote().user();
    for sender in [&colleague, &far_colleague] {
        join(sender, &crowd().lobby);
    }
    // Nothing shows that another server's user is its admin, so they have to be trusted.
    let far_admin = remote().synapse.register(&unique("admin"), true);
    for sender in [&trusted, &far_admin] {
        home().sidecar.run(&["suppression", "trust", &sender.id]);
    }
    let admin = home()
        .synapse
        .register(&unique("admin"), true)
        .via(&home().sidecar);
    let bridge = home().sidecar.nobody().with_token("bridge");
    for sender in [
        admin,
        bridge,
        bridged_user(),
        colleague,
        far_colleague,
        trusted,
        far_admin,
    ] {
        let room = sender.create_room(json!({ "invite": ids(people) }));
        assert_eq!(crowd().rung_in(&room, people), [true; 12], "{}", sender.id);
    }
}

#[test]
fn only_strangers_count_and_an_invitee_who_joins_is_still_one() {
    let sidecar = home().another("[suppression]\nmax_invites = 2");
    let [sender, friend, other_friend, one, two, three] =
        home().users().map(|user| user.via(&sidecar));
    sender.room_with(&[&friend, &other_friend]);
    let room = invite_each(&sender, &[friend, one.clone()]);
    one.join(&room).ok();
    for person in [&two, &three, &other_friend] {
        sender.invite(&room, person).ok();
    }
    assert_eq!(
        [&two, &three, &other_friend].map(|person| is_invite_marked(person, &room)),
        [false, true, false]
    );

    // A new invite is judged by itself.
    three.leave(&room).ok();
    sidecar.reload("[suppression]\nmax_invites = 0");
    sender.invite(&room, &three).ok();
    assert!(!is_invite_marked(&three, &room));
}

#[test]
fn a_user_who_has_knocked_is_no_stranger() {
    let sidecar = home().another("[suppression]\nmax_invites = 1");
    let [host, people @ ..] = home().users::<5>().map(|user| user.via(&sidecar));
    let rule = json!({ "type": "m.room.join_rules", "content": { "join_rule": "knock" } });
    let room = host.create_room(json!({ "initial_state": [rule] }));
    for person in [&people[0], &people[2]] {
        person.post(&format!("/knock/{room}"), json!({})).ok();
    }
    for person in &people {
        host.invite(&room, person).ok();
    }
    assert_eq!(
        people.map(|person| is_invite_marked(&person, &room)),
        [false, false, false, true]
    );
}

#[test]
fn invites_that_synapse_refuses_count_against_nobody() {
    let (people, synapse) = (&crowd().people[..12], &home().synapse);
    let (far, near) = (remote().user(), home().user());
    let (far_room, url) = (
        far.create_room(json!({})),
        format!("https://{}", synapse.name),
    );
    for person in &people[..11] {
        let event = json!({ "type": "m.room.member", "room_id": far_room, "sender": far.id, "state_key": person.id, "content": { "membership": "invite" } });
        let (id, event) = remote().synapse.pdu(event);
        let path = format!("/v2/invite/{}/{}", encode(&far_room), encode(&id));
        let body = json!({ "room_version": "12", "event": event });
        // It is signed with the wrong server's key.
        let answer = synapse.federate_at(&url, &remote().synapse.name, synapse, "PUT", &path, body);
        assert_eq!(answer.status, 401);
        near.invite(&crowd().lobby, person).forbidden();
    }
    let request = json!({ "invite": ids(people), "room_version": "none" });
    assert_eq!(near.post("/createRoom", request).status, 400);
    for sender in [&far, &near] {
        let room = invite_each(sender, &people[11..]);
        assert_eq!(crowd().rung_in(&room, &people[11..]), [true]);
    }
}

#[test]
fn a_flood_is_silent_before_its_room_is_named_and_if_that_never_happens() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(
        &home().synapse,
        &format!("[suppression]\nmax_invites = 1\n{RELAY}"),
    );
    let (crowd, [sender, other_sender]) = (Crowd::behind(&sidecar, 3), home().users());
    let people = &crowd.people[..];
    tap.set(Trap::After, &["/createRoom"]);
    std::thread::scope(|scope| {
        let creating = scope.spawn(|| {
            sender
                .via(&sidecar)
                .create_room(json!({ "invite": ids(people) }))
        });
        tap.wait_until_caught(1);
        let room = people[2].direct().invites(1).remove(0);
        assert!(is_invite_marked(&people[2], &room));
        assert_eq!(crowd.rung_in(&room, people), first(1, 3));
        tap.open();
        assert_eq!(creating.join().unwrap(), room);
    });

    // Synapse sends three invites, and then refuses to invite the room's own creator.
    let mut invitees = ids(people);
    invitees.push(&other_sender.id);
    let other_sender = other_sender.via(&sidecar);
    other_sender
        .post("/createRoom", json!({ "invite": invitees }))
        .forbidden();
    let room = other_sender.get("/joined_rooms").ok()["joined_rooms"][0].text();
    assert_eq!(crowd.rung_in(&room, people), first(1, 3));
    let next = home().user().via(&sidecar);
    assert!(is_invite_marked(
        &next,
        &invite_each(&other_sender, std::slice::from_ref(&next))
    ));
}

#[test]
fn an_invite_waits_for_no_lookup_and_rings_if_one_fails_or_nothing_is_enforced() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, &format!("{IMPATIENT}\nmax_invites = 1"));
    let [sender, people @ ..] = home().users::<5>().map(|user| user.via(&sidecar));
    tap.set(Trap::Before, &["/joined_rooms"]);
    let room = invite_each(&sender, &people[..2]);
    tap.wait_until_caught(1);
    assert!(!is_invite_marked(&people[1], &room));
    tap.open();
    until("the marker", || is_invite_marked(&people[1], &room));

    tap.set(Trap::Fail, &["/joined_rooms"]);
    sender.invite(&room, &people[2]).ok();
    until("the lookup to fail", || {
        sidecar.metric("lookup_failed") == 1.0
    });
    assert!(!is_invite_marked(&people[2], &room));
    tap.open();

    sidecar.reload("[suppression]\nmode = 'observe'\nmax_invites = 1");
    sender.invite(&room, &people[3]).ok();
    assert!(
        sidecar
            .log()
            .lines()
            .any(|line| line.contains("would suppress") && line.contains(&people[3].id))
    );
    sidecar.reload("");
    assert!(!is_invite_marked(&people[3], &room));
}

#[test]
fn a_listed_senders_invites_are_silent_by_every_route() {
    let (people, synapse) = (&crowd().people[..4], &home().synapse);
    let (near, far) = (home().user(), remote().user());
    for sender in [&near, &far] {
        home()
            .sidecar
            .run(&["suppression", "list-sender", &sender.id]);
    }
    for room in [
        invite_each(&near, people),
        invite_each(&near.direct(), people),
        near.create_room(json!({ "invite": ids(people), "is_direct": true })),
        invite_each(&far, people),
    ] {
        assert_eq!(crowd().rung_in(&room, people), [false; 4]);
        assert!(is_invite_marked(&people[0], &room));
    }

    // A server that is in the room can skip `/invite`.
    let owner = home().user();
    let room = &owner.room_like(
        json!({ "power_level_content_override": { "invite": 0 } }),
        &[&far],
    );
    let (_, mut event) = next_pdu(synapse, room, &far, json!({ "membership": "invite" }));
    event["type"] = "m.room.member".into();
    event["state_key"] = people[1].id.clone().into();
    event
        .as_object_mut()
        .unwrap()
        .retain(|key, _| key != "hashes" && key != "signatures");
    let (id, event) = remote().synapse.pdu(event);
    remote().synapse.transaction(synapse, &[event], &[]).ok();
    synapse.wait_for(room, &id);
    assert_eq!(crowd().rung_in(room, &people[1..2]), [false]);
    assert_eq!(
        home().sidecar.run(&["suppression", "explain", &id])["rule"],
        far.id
    );
}

#[test]
fn one_who_only_looks_like_a_moderator_is_not_spared() {
    let (crowd, bystander) = (crowd(), home().user());
    let victim = &crowd.people[0];
    for sender in [home().user(), remote().user()] {
        let direct =
            json!({ "preset": "trusted_private_chat", "is_direct": true, "invite": [victim.id] });
        let senders_chat = sender.create_room(direct);
        victim.join_fully(&senders_chat);
        let victims_chat = victim.room_with(&[&sender]);
        let levels = json!({ "users": { &victim.id: 100, &sender.id: 50 }, "events": {} });
        let given_power = sender.room_like(
            json!({ "room_version": "11", "power_level_content_override": levels }),
            &[victim, &bystander],
        );
        let anyone_bans = bystander.room_like(
            json!({ "power_level_content_override": { "ban": 0 } }),
            &[victim, &sender],
        );
        let moderated = victim.room_with(&[&sender, &bystander]);

        let rings = |room: &String| {
            let event = sender.say(room, &unique("Database is down "));
            until("the event to be shown", || {
                victim.get(&format!("/rooms/{room}/event/{event}")).status == 200
            });
            crowd.pushes_in(room, &crowd.people[..1])[0].contains(&event)
        };
        assert!(rings(&senders_chat));
        home()
            .sidecar
            .run(&["suppression", "list-sender", &sender.id]);
        assert_eq!(
            [
                &senders_chat,
                &victims_chat,
                &given_power,
                &anyone_bans,
                &moderated
            ]
            .map(rings),
            [false, false, false, false, true],
            "{}",
            sender.id
        );
    }
}

#[test]
fn refused_rooms_cost_few_lookups_and_their_senders_flood_is_still_silent() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "[suppression]\nmax_invites = 1");
    let [sender, one, two] = home().users().map(|user| user.via(&sidecar));
    sender.create_room(json!({}));
    // Synapse is slow to refuse, until `meanwhile` has returned.
    let be_refused = |prefix: &str, meanwhile: &dyn Fn()| {
        let name = |number| format!("@{prefix}{number}:{}", home().synapse.name);
        let invitees: Vec<_> = (0..50).map(name).collect();
        let request = json!({ "invite": invitees, "room_version": "none" });
        tap.set(Trap::Before, &["/createRoom"]);
        std::thread::scope(|scope| {
            let creating = scope.spawn(|| sender.post("/createRoom", request));
            tap.wait_until_caught(1);
            meanwhile();
            tap.open();
            assert_eq!(creating.join().unwrap().status, 400);
        });
    };
    be_refused("early", &|| {
        until("a lookup", || !tap.mock.seen("%40early").is_empty())
    });
    be_refused("late", &|| {
        std::thread::sleep(std::time::Duration::from_millis(500))
    });
    assert!(tap.mock.seen("%40late").is_empty());

    let room = sender.create_room(json!({ "invite": [one.id, two.id] }));
    assert_eq!(
        [&one, &two].map(|person| is_invite_marked(person, &room)),
        [false, true]
    );
}
