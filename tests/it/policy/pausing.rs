//! Reading a list's rules in the console, and pausing it.

use super::{List, refuses, status_of, wait_for_rules};
use crate::{console::browser::Browser, harness::*};

#[test]
fn one_action_pauses_a_list_and_undoes_all_that_it_did_and_nothing_else() {
    for in_console in [true, false] {
        let (synapse, [list, other_list]) = (&home().synapse, [List::new(), List::new()]);
        let [reader, victim, spammer] = home().users();
        let room = home().user().room_with(&[&reader, &victim, &spammer]);
        let [blocked, blocked_by_both] = [(); 2].map(|()| reader.room_with(&[]));
        list.ban("user", &victim.id);
        list.ban("room", &blocked);
        list.ban("room", &blocked_by_both);
        other_list.ban("user", &spammer.id);
        other_list.ban("room", &blocked_by_both);
        let tables = [&list, &other_list]
            .map(|it| it.table("block_rooms = true"))
            .concat();
        let sidecar = home().another(&format!("{CONSOLE_ON}\n{tables}"));
        wait_for_rules(&sidecar, 5);
        until("the blocks", || {
            [(&list, 2), (&other_list, 1)]
                .iter()
                .all(|(it, count)| it.status(&sidecar)["blocked_count"] == *count)
        });
        let (reader, admin) = (reader.via(&sidecar), Browser::of(&home().admin, &sidecar));
        let events =
            [&victim, &spammer].map(|user| user.via(&sidecar).say(&room, &unique("hello ")));
        let silenced = || {
            let sync = reader.sync();
            events
                .each_ref()
                .map(|event| is_marked(timeline(&sync, &room), event))
        };
        assert_eq!(silenced(), [true, true]);

        if in_console {
            let page = admin.submit("/spam/pause", &[("list", &list.alias)]);
            page.says(
                200,
                "1 event is no longer silenced, and 1 block is being ended",
            );
        } else {
            let outcome = sidecar.run(&["policy", "pause", &list.alias]);
            assert_eq!([&outcome["undone"], &outcome["blocks_ending"]], [1, 1]);
        }
        assert!(!refuses(&sidecar, &victim.id) && refuses(&sidecar, &spammer.id));
        assert_eq!(silenced(), [false, true]);
        assert_eq!(
            reader.sync()["rooms"]["join"][&room]["unread_notifications"]["notification_count"],
            1
        );
        until("its block to end", || !synapse.is_blocked(&blocked));
        sidecar.restart();
        assert!(synapse.is_blocked(&blocked_by_both) && !refuses(&sidecar, &victim.id));
        assert_eq!(status_of(&sidecar, &victim.id), "paused");
        admin.get("/spam/lists").says(200, "Paused");

        if in_console {
            admin
                .post("/spam/resume", &[("list", &list.alias)])
                .redirect();
        } else {
            sidecar.run(&["policy", "resume", &list.alias]);
        }
        until("it to apply again", || {
            refuses(&sidecar, &victim.id) && synapse.is_blocked(&blocked)
        });
        assert_eq!(silenced(), [false, true]);
        assert!(fail(&mut sidecar.command(&["policy", "pause", "#no:x"])).contains("No such list"));
    }
}

#[test]
fn the_console_shows_a_lists_rules_and_finds_them_by_text_or_by_an_id() {
    let list = List::new();
    for number in 0..101 {
        list.ban("user", &format!("@u{number:03}:spam.example"));
    }
    list.ban("server", "*.evil.example");
    list.take_down("user", "@hidden:a.evil.example");
    let rule =
        json!({ "entity": "*.org", "recommendation": "m.ban", "reason": "A <b>Mistake</b>" });
    list.put_rule("server", "*.org", rule);
    let sidecar = home().another(&format!("{CONSOLE_ON}\n{}", list.table("")));
    wait_for_rules(&sidecar, 103);
    let admin = Browser::of(&home().admin, &sidecar);
    let rules =
        |query: &str| admin.get(&format!("/spam/rules?list={}&{query}", encode(&list.alias)));

    assert!(
        !rules("")
            .says(200, "104 rules")
            .says(200, "@u099")
            .says(200, "after=100")
            .html
            .contains("@u100")
    );
    assert!(!rules("after=100").says(200, "@u100").html.contains("@u099"));
    rules("search=U05").says(200, "10 rules");
    rules("search=mistake")
        .says(200, "1 rule<")
        .says(200, "would match too many");
    rules("search=@hidden:a.evil.example")
        .says(200, "2 rules")
        .says(200, "sha256:")
        .says(200, "*.evil.example");
    rules("search=@nobody:fine.example").says(200, "No rule is found");
    rules("after=x").says(400, "damaged");
}
