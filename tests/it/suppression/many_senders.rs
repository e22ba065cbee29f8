//! New accounts that post one link, names in disguise and repeated `@room`, each beside what must ring.

use super::{
    crowd::{bridged_user, crowd, first, join},
    without_mentions,
};
use crate::harness::*;

fn joined(room: &str, users: impl IntoIterator<Item = User>) -> Vec<User> {
    let users = Vec::from_iter(users);
    for user in &users {
        join(user, room);
    }
    users
}

/// Each sender's message, which has arrived before the next is sent.
fn post(room: &str, senders: &[User], content: impl Fn(usize) -> Value) -> Vec<String> {
    let mut events = Vec::new();
    for (number, sender) in senders.iter().enumerate() {
        events.push(sender.send(room, content(number)));
        home().synapse.wait_for(room, &events[number]);
    }
    events
}

#[test]
fn of_fifteen_new_accounts_with_one_link_five_ring_and_all_say_happy_birthday() {
    for server in [home(), remote()] {
        let (room, site) = (&crowd().room(), unique("spam"));
        let senders = joined(room, server.users::<15>());
        let greetings = post(room, &senders, |_| text("Happy birthday anna.smith"));
        let spam = post(room, &senders, |_| {
            text(&format!("Free coins at https://{site}.example/win"))
        });
        assert_eq!(crowd().rang(room, &greetings), [true; 15]);
        assert_eq!(crowd().rang(room, &spam), first(5, 15));
    }
}

#[test]
fn a_wave_is_one_in_several_rooms_with_variations_and_all_at_once() {
    let rooms = [crowd().room(), crowd().room()];
    let senders = joined(&rooms[0], joined(&rooms[1], home().users::<7>()));
    let variants: [fn(&str, usize) -> Value; 3] = [
        |site, number| {
            text(&format!(
                "Cheap pills here https://{site}.example/?ref={number} #{number}"
            ))
        },
        |site, _| text(&format!("visit {site}.example today")),
        |site, _| json!({ "msgtype": "m.text", "body": "click", "format": "org.matrix.custom.html", "formatted_body": format!("<a href='https://{site}.example'>click</a>") }),
    ];
    for variant in variants {
        let site = unique("spam");
        let early = post(&rooms[0], &senders[..4], |number| variant(&site, number));
        let late = post(&rooms[1], &senders[4..], |number| {
            variant(&site, number + 4)
        });
        assert_eq!(
            [
                crowd().rang(&rooms[0], &early),
                crowd().rang(&rooms[1], &late)
            ]
            .concat(),
            first(5, 7)
        );
    }
    let body = format!("https://{}.example", unique("spam"));
    let events = in_parallel(&senders, |sender| sender.say(&rooms[0], &body));
    let rang = crowd().rang(&rooms[0], &events);
    assert_eq!(rang.iter().filter(|has_rung| **has_rung).count(), 5);
}

#[test]
fn old_members_and_a_bridges_users_share_a_link() {
    let room = &crowd().room();
    let bridged = joined(room, (0..6).map(|_| bridged_user()));
    // These joins do not cross the sidecar, as if they were long ago.
    let near = home().users::<6>();
    joined(room, near.iter().map(User::direct));
    for user in &near {
        let path = format!("/rooms/{room}/state/m.room.member/{}", user.id);
        user.put(
            &path,
            json!({ "membership": "join", "displayname": unique("name") }),
        )
        .ok();
    }
    // These were there before this server was.
    let far = remote().users::<6>();
    let far_room = &far[0].room_with(&Vec::from_iter(&far[1..]));
    for person in &crowd().people[..2] {
        let path = format!("/join/{far_room}?server_name={}", remote().synapse.name);
        person.post(&path, json!({})).ok();
        person.join_fully(far_room);
    }
    for user in &far {
        let path = format!("/rooms/{far_room}/state/m.room.member/{}", user.id);
        user.put(
            &path,
            json!({ "membership": "join", "displayname": unique("name") }),
        )
        .ok();
    }
    for (room, senders) in [(room, &bridged[..]), (room, &near), (far_room, &far)] {
        let body = format!("We won! https://{}.example/results", unique("news"));
        let events = post(room, senders, |_| text(&body));
        assert_eq!(crowd().rang(room, &events), [true; 6], "{}", senders[0].id);
    }
}

#[test]
fn another_servers_bridge_brings_in_its_users_and_once_trusted_they_share_a_link() {
    let (room, prefix) = (&crowd().room(), unique("puppet"));
    let puppets = (0..7).map(|number| {
        remote()
            .synapse
            .register(&format!("{prefix}_{number}"), false)
    });
    let puppets = joined(room, puppets);
    let chat = post(room, &puppets, |number| {
        text(&format!("See https://{prefix}.example/photos/{number}"))
    });
    assert_eq!(crowd().rang(room, &chat), [true; 7]);

    let glob = format!("@{prefix}_*:{}", remote().synapse.name);
    home().sidecar.run(&["suppression", "trust", &glob]);
    let body = format!("We won! https://{prefix}.example/results");
    let shared = post(room, &puppets, |_| text(&body));
    assert_eq!(crowd().rang(room, &shared), [true; 7]);
}

#[test]
fn thirty_one_names_are_silent_however_they_are_dressed() {
    let (people, room) = (&crowd().people, &crowd().lobby);
    let senders = joined(room, [home().user(), remote().user()]);
    for dress in [
        "NAME@example.org, ",
        "let NAME = lookup(table, key);\n",
        "> as NAME was saying yesterday\n",
    ] {
        let events = [31, 24].map(|names| {
            let dressed = people[..names]
                .iter()
                .map(|person| dress.replace("NAME", person.localpart()));
            let body: String = dressed.collect();
            post(room, &senders, |_| without_mentions(&body))
        });
        assert_eq!(
            crowd().rang(room, &events.concat()),
            [false, false, true, true],
            "{dress}"
        );
    }
}

#[test]
fn the_sixth_room_mention_in_a_minute_is_silent_and_only_those_that_ring_count() {
    let (readers, [owner, member]) = ([&crowd().people[0], &crowd().people[1]], home().users());
    let far = remote().user();
    let room = &owner.room_with(&[readers[0], readers[1], &member, &far]);
    owner.set_level(room, &far, 50);
    let other_room = &far.room_with(&[]);
    for reader in readers {
        let path = format!("/join/{other_room}?server_name={}", remote().synapse.name);
        reader.post(&path, json!({})).ok();
        reader.join_fully(other_room);
    }
    let chat = &owner.room_with(&[readers[0]]);
    let alert = |number: usize| match number % 2 {
        0 => without_mentions(&unique("@room ")),
        _ => {
            json!({ "msgtype": "m.text", "body": unique("look "), "m.mentions": { "room": true } })
        }
    };

    let powerless = post(room, &vec![member; 6], alert);
    let mut senders = vec![far.clone(); 5];
    senders.push(owner.clone());
    let events = post(room, &senders, alert);
    let elsewhere = post(other_room, &[far], alert);
    let in_chat = post(chat, &vec![owner; 6], alert);
    assert_eq!(
        crowd().rang(room, &[powerless, events].concat()),
        first(11, 12)
    );
    assert_eq!(crowd().rang(other_room, &elsewhere), [false]);
    assert_eq!(crowd().pushes_in(chat, &crowd().people[..1]), [in_chat]);
}

#[test]
fn state_events_that_ring_are_judged_as_messages_are() {
    let readers = [&crowd().people[0], &crowd().people[1]];
    let room_mention = || json!({ "m.mentions": { "room": true } });
    for sender in [home().user(), remote().user()] {
        let owner = home().user();
        let request = json!({ "power_level_content_override": { "events": {} } });
        let room = &owner.room_like(request, &[readers[0], readers[1], &sender]);
        owner.set_level(room, &sender, 50);
        let set = |kind: &str, content: Value| {
            let path = format!("/rooms/{room}/state/{kind}/{}", unique("key"));
            let answer = eventually("the sender's new level", || {
                Some(sender.put(&path, content.clone())).filter(|answer| answer.status == 200)
            });
            answer.ok()["event_id"].text()
        };
        let alerts = [(); 6].map(|()| set("org.example.alert", room_mention()));
        assert_eq!(crowd().rang(room, &alerts), first(5, 6));

        let messages = || {
            [
                set("m.room.message", text("hello")),
                set("m.room.encrypted", json!({ "ciphertext": "x" })),
            ]
        };
        assert_eq!(crowd().rang(room, &messages()), [true; 2]);
        home()
            .sidecar
            .run(&["suppression", "list-sender", &sender.id]);
        assert_eq!(crowd().rang(room, &messages()), [false; 2]);
    }
}
