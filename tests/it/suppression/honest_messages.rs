//! Messages that look most like spam and are not, each beside the spam that it resembles.

use super::{Chat, copy_of, without_mentions};
use crate::harness::*;

fn is_silent(reader: &User, room: &str, event: &str) -> bool {
    reader.get(&format!("/rooms/{room}/event/{event}")).ok()["unsigned"][MARKER] == false
}

#[test]
fn nobodys_first_copy_is_a_repeat_and_a_sixth_is_in_whichever_room() {
    let ([alerts, target], people) = (home().users(), home().users::<8>());
    // The rooms come first, so that all copies fall into one minute on a busy machine too.
    let mut chats = Vec::new();
    for person in &people {
        let chat =
            alerts.create_room(json!({ "is_direct": true, "invite": [person.id, target.id] }));
        for member in [person, &target] {
            member.join(&chat).ok();
        }
        chats.push(chat);
    }
    let mut silent = Vec::new();
    for (person, chat) in people.iter().zip(chats) {
        let event = alerts.say(&chat, "Database is down");
        assert!(!is_silent(person, &chat, &event));
        silent.push(is_silent(&target, &chat, &event));
    }
    assert_eq!(
        silent,
        [false, false, false, false, false, true, true, true]
    );
}

#[test]
fn a_repeat_is_new_to_one_who_has_just_joined_or_is_newly_mentioned() {
    let (
        Chat {
            sender,
            reader,
            room,
            ..
        },
        [newcomer, addressee],
    ) = (&Chat::on(&home().sidecar), home().users());
    addressee.join(room).ok();
    for _ in 0..6 {
        sender.send(room, copy_of("Your build is ready"));
    }
    newcomer.join(room).ok();
    let mut content = copy_of("Your build is ready");
    content["m.mentions"] = json!({ "user_ids": [addressee.id] });
    let event = sender.send(room, content);
    assert_eq!(
        [reader, &newcomer, &addressee].map(|user| is_silent(user, room, &event)),
        [true, false, false]
    );
}

#[test]
fn messages_that_read_differently_are_no_repeats() {
    let chat = Chat::on(&home().sidecar);
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    let html = |html: String| json!({ "msgtype": "m.text", "body": "", "format": "org.matrix.custom.html", "formatted_body": html });
    let reply = |question: &str| json!({ "msgtype": "m.text", "body": "yes", "m.relates_to": { "m.in_reply_to": { "event_id": question } } });
    let mut honest: Vec<_> = (0..8)
        .map(|host| sender.send(room, html(format!("<b>db{host}</b> is down"))))
        .collect();
    let questions: Vec<_> = (0..7)
        .map(|number| owner.say(room, &format!("question {number}?")))
        .collect();
    honest.extend(
        questions
            .iter()
            .map(|question| sender.send(room, reply(question))),
    );
    assert_eq!(chat.marks(reader, &honest), [false; 15]);

    for content in [html("<b>buy</b> now".into()), reply("$same")] {
        let copies: Vec<_> = (0..6).map(|_| sender.send(room, content.clone())).collect();
        assert_eq!(chat.marks(reader, &copies[4..]), [false, true], "{content}");
    }
}

#[test]
fn whoever_may_notify_the_room_has_no_mention_limit_there_unless_listed() {
    let sidecar = home().another("[suppression]\nmax_mentions = 2\nmax_mentions_per_minute = 30");
    let (chat, elsewhere) = (Chat::on(&sidecar), Chat::on(&sidecar));
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &chat;
    let by_name = without_mentions(&format!("@room {} {} {}", owner.id, sender.id, reader.id));
    let events = [
        owner.send(room, mention(reader, 23)),
        owner.send(room, mention(reader, 23)),
        owner.send(room, by_name.clone()),
        owner.direct().send(room, mention(reader, 23)),
        sender.send(room, by_name),
    ];
    assert_eq!(
        chat.marks(reader, &events),
        [false, false, false, false, true]
    );

    // Those mentions do not count against the owner in a room where they are an ordinary member.
    owner.join(&elsewhere.room).ok();
    let there =
        [1, 2].map(|others| owner.send(&elsewhere.room, mention(&elsewhere.reader, others)));
    assert_eq!(elsewhere.marks(&elsewhere.reader, &there), [false, true]);

    // The room's own level for `@room` decides, and a later change of it leaves verdicts as they are.
    let mut levels = owner
        .get(&format!("/rooms/{room}/state/m.room.power_levels/"))
        .ok();
    levels["notifications"] = json!({ "room": 0 });
    owner.set_state(room, "m.room.power_levels", levels).ok();
    assert_eq!(
        chat.marks(
            reader,
            &[events[4].clone(), sender.send(room, mention(reader, 5))]
        ),
        [true, false]
    );

    sidecar.reload(&format!("[suppression]\nlisted_senders = ['{}']", owner.id));
    assert_eq!(
        chat.marks(reader, &[owner.send(room, mention(reader, 23))]),
        [true]
    );
}

#[test]
fn invisible_changes_make_no_new_message_and_a_louder_copy_is_new() {
    let chat = Chat::on(&home().sidecar);
    let is_sixth_silent = |extra: &dyn Fn(usize) -> Value| {
        let body = unique("text");
        let mut last = String::new();
        for number in 0..6 {
            let mut content = copy_of(&body);
            for (key, value) in extra(number).as_object().unwrap() {
                content[key] = value.clone();
            }
            last = chat.owner.send(&chat.room, content);
        }
        is_silent(&chat.reader, &chat.room, &last)
    };
    assert!(is_sixth_silent(&|number| json!({
        "format": "org.matrix.custom.html",
        "formatted_body": format!("buy<!--{number}--><a href='{number}'></a>"),
        "geo_uri": format!("geo:{number},0"),
        "m.relates_to": { "event_id": format!("${number}") },
        "m.new_content": text(&number.to_string()),
    })));
    let honest: [fn(usize) -> Value; 3] = [
        |number| json!({ "m.mentions": { "room": number == 5 } }),
        |number| json!({ "msgtype": if number < 5 { "m.notice" } else { "m.text" } }),
        |number| json!({ "msgtype": "org.example.gallery", "items": [format!("mxc://x/{number}")] }),
    ];
    for extra in honest {
        assert!(!is_sixth_silent(&extra), "{}", extra(5));
    }
}

#[test]
fn a_repeat_is_new_to_a_newcomer_however_they_joined() {
    let ([owner, reader, by_state, by_admin], admin) =
        (home().users(), home().admin.via(&home().sidecar));
    let name = unique("lobby");
    let room = &owner.room_like(json!({ "room_alias_name": name }), &[&reader, &admin]);
    for _ in 0..5 {
        owner.send(room, copy_of("Welcome"));
    }
    let path = format!("/rooms/{room}/state/m.room.member/{}", by_state.id);
    by_state.put(&path, json!({ "membership": "join" })).ok();
    let alias = encode(&format!("#{name}:{}", home().synapse.name));
    let path = format!("/_synapse/admin/v1/join/{alias}");
    admin.post(&path, json!({ "user_id": by_admin.id })).ok();
    let event = owner.send(room, copy_of("Welcome"));
    assert_eq!(
        [&reader, &by_state, &by_admin].map(|user| is_silent(user, room, &event)),
        [true, false, false]
    );
}

#[test]
fn made_up_mentions_in_a_repeat_are_not_stored_and_a_real_one_among_them_rings() {
    let sidecar = home().another("[suppression]\nmax_repeats_per_minute = 1");
    let Chat {
        owner,
        sender,
        reader,
        room,
    } = &Chat::on(&sidecar);
    owner.say(room, "again");
    for (server, real) in [("x", sender), (home().synapse.name.as_str(), reader)] {
        let mut users: Vec<_> = (0..1500)
            .map(|number| format!("@a{number}:{server}"))
            .collect();
        users.push(real.id.clone());
        let mut content = text("again");
        content["m.mentions"] = json!({ "user_ids": users });
        let event = owner.send(room, content);
        for user in [sender, reader] {
            assert_eq!(is_silent(user, room, &event), user.id != real.id);
        }
    }
    sidecar.kill();
    let store = format!("sqlite:{}", sidecar.folder.join("astrocyte.db").display());
    let drop_large = "DELETE FROM records WHERE kind = 'verdict' AND length(value) > 1000";
    assert!(execute(&store, drop_large));
    sidecar.boot();
    assert_eq!(sidecar.metric("verdicts"), 2.0);
}
