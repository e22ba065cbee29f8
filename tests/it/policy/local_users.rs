//! A burst of rules against this server's own users waits for an admin.

use super::{List, refuses, status_of, wait_for_count, wait_for_rules};
use crate::{console::browser::Browser, harness::*};

/// Whether the user's attempt to begin a chat is refused.
fn is_shut_out(sidecar: &Sidecar, user: &User, friend: &User) -> bool {
    let answer = user
        .via(sidecar)
        .post("/createRoom", json!({ "invite": [friend.id] }));
    assert!([200, 403].contains(&answer.status), "{}", answer.json);
    answer.status == 403
}

#[test]
fn thirty_local_users_wait_for_an_admin_whom_the_inbox_tells() {
    let (list, [spammer, friend, victim]) = (List::new(), home().users());
    list.ban("user", &spammer.id);
    let sidecar = home().another(&format!("{CONSOLE_ON}\n{}", list.table("")));
    wait_for_rules(&sidecar, 1);
    let admin = Browser::of(&home().admin, &sidecar);
    assert!(is_shut_out(&sidecar, &spammer, &friend));
    assert!(!admin.get("/").html.contains("needs a look"));
    admin.get("/spam/lists").says(200, "In force");

    sidecar.stop();
    list.ban("user", &victim.id);
    for number in 1..30 {
        list.ban("user", &format!("@victim{number}:{}", home().synapse.name));
        list.ban("user", &format!("@remote{number}:spam.example"));
    }
    sidecar.boot();
    wait_for_rules(&sidecar, 60);
    wait_for_count(&sidecar, "policy_bans_waiting", 30);
    sidecar.restart();
    assert!(!is_shut_out(&sidecar, &victim, &friend) && is_shut_out(&sidecar, &spammer, &friend));
    assert!(refuses(&sidecar, "@remote1:spam.example"));
    let room = home().user().room_with(&[&friend, &victim, &spammer]);
    let events = [&victim, &spammer].map(|user| user.via(&sidecar).say(&room, "hello"));
    let sync = friend.via(&sidecar).sync();
    assert_eq!(
        events.map(|event| is_marked(timeline(&sync, &room), &event)),
        [false, true]
    );
    assert_eq!(status_of(&sidecar, &victim.id), "waiting");
    admin
        .get("/")
        .says(200, "needs a look")
        .says(200, "30 bans");
    let page = admin.get(&format!("/spam/lists?list={}", encode(&list.alias)));
    assert!(!page.says(200, &victim.id).html.contains("In force"));

    // What the admin has not seen is not confirmed.
    list.ban("user", &friend.id);
    wait_for_count(&sidecar, "policy_bans_waiting", 31);
    let fields = [("list", &*list.alias), ("seen", &page.field("seen"))];
    admin
        .post("/spam/confirm", &fields)
        .says(409, "have changed");
    list.end("user", &friend.id);
    wait_for_count(&sidecar, "policy_bans_waiting", 30);
    admin
        .submit("/spam/confirm", &fields)
        .says(200, "30 bans are now in force");
    until("the ban to apply", || {
        is_shut_out(&sidecar, &victim, &friend)
    });
    assert!(!admin.get("/").html.contains("needs a look"));
}

#[test]
fn a_glob_or_a_hash_counts_as_the_local_users_whom_it_matches() {
    let (synapse, list, friend) = (&home().synapse, List::new(), home().user());
    let [few, many] = ["few", "many"].map(|it| format!("{it}{}x", fastrand::u32(..)));
    let register = |start: &str, number| synapse.register(&format!("{start}{number}"), false);
    let (single, crowd) = (register(&few, 0), [0, 1, 2].map(|it| register(&many, it)));
    let sidecar = home().another(&format!(
        "[policy]\nmax_local_users_per_day = 2\n{}",
        list.table("")
    ));
    list.ban("user", &format!("@{few}*:*"));
    list.ban("user", "@*:*");
    wait_for_rules(&sidecar, 1);
    // It holds for those who register later, and a new reason is no new ban.
    let later = [1, 2, 3].map(|it| register(&few, it));
    list.put(
        "m.policy.rule.user",
        "again",
        super::ban(&format!("@{few}*:*")),
    );
    list.ban("server", "marker.example");
    wait_for_rules(&sidecar, 2);
    assert!(is_shut_out(&sidecar, &single, &friend) && is_shut_out(&sidecar, &later[2], &friend));

    list.ban("user", &format!("@{many}*:*"));
    list.take_down("user", &friend.id);
    list.take_down("user", "@remote:spam.example");
    wait_for_rules(&sidecar, 5);
    let waiting = list.status(&sidecar)["waiting_bans"].clone();
    assert_eq!(
        Vec::from_iter(waiting.list().iter().map(|it| &it["users"])),
        [3, 1]
    );
    assert_eq!(waiting[1]["example"], friend.id);
    assert!(!is_shut_out(&sidecar, &crowd[0], &friend) && !is_shut_out(&sidecar, &friend, &single));
    assert!(refuses(&sidecar, &format!("@{many}:spam.example")));

    sidecar.run(&["policy", "pause", &list.alias]);
    assert!(fail(&mut sidecar.command(&["policy", "confirm", &list.alias])).contains("paused"));
    sidecar.run(&["policy", "resume", &list.alias]);
    assert_eq!(sidecar.run(&["policy", "confirm"]).list().len(), 2);
    until("the glob to apply", || {
        is_shut_out(&sidecar, &crowd[0], &friend)
    });
}
