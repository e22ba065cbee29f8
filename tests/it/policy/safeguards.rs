//! Lists that are wrong, or have been taken over.

use super::*;

#[test]
fn rules_that_would_harm_this_server_are_set_aside_and_shown() {
    let (list, server) = (List::new(), home());
    let [moderator, sender, staff, user] = server.users();
    let roles = format!(
        "block_rooms = true\n[reports]\nmoderators = ['{}']\n[notices]\nsenders = ['{}']\nstaff = ['{}']",
        moderator.id, sender.id, staff.id
    );
    let sidecar = server.another(&list.table(&roles));
    let admin = server.admin.via(&sidecar);
    let [notice, hashed_notice] =
        [(); 2].map(|()| admin.create_room(json!({ "preset": NOTICE, "invite": [user.id] })));
    let local_users = format!("@*:{}", server.synapse.name);
    for (kind, entity) in [
        ("user", "@*:*"),
        ("user", "@?*:*.org"),
        ("user", &local_users),
        ("user", &admin.id),
        ("user", &moderator.id),
        ("user", &staff.id),
        ("user", &sidecar.service.id),
        ("server", "*.*"),
        ("server", "*.co.za"),
        ("server", "*online"),
        ("server", "127.0.0.*"),
        ("room", "!*"),
        ("room", &list.alias),
        ("room", &notice),
    ] {
        list.ban(kind, entity);
    }
    list.take_down("user", &sender.id);
    list.take_down("server", &server.synapse.name);
    list.take_down("room", &list.room);
    list.take_down("room", &hashed_notice);
    list.ban("user", "@*chat*:*");
    list.ban("user", "@*:spam.example");
    until("the last rule", || refuses(&sidecar, "@a:spam.example"));
    until("the rules to be set aside", || {
        list.status(&sidecar)["set_aside_count"] == 18
    });

    for user in [&admin, &moderator, &sender, &staff, &user, &sidecar.service] {
        assert!(!refuses(&sidecar, &user.id), "{}", user.id);
    }
    for server in ["example.org", "example.co.za", "chat.example.online"] {
        assert!(!refuses(&sidecar, &format!("@alice:{server}")), "{server}");
    }
    assert!(refuses(&sidecar, "@hotchat1:example.org"));
    for room in [&notice, &hashed_notice, &list.room] {
        assert!(!server.synapse.is_blocked(room));
        assert_eq!(sidecar.run(&["policy", "match", room])["listed"], false);
    }
    user.via(&sidecar).join(&hashed_notice).ok();
    let shown = succeed(&mut sidecar.command(&["policy", "list"]));
    for line in [
        "user @*:*: it would match too many".to_owned(),
        format!("user {local_users}: it matches this server\n"),
        format!("user {}: it matches this server's staff", admin.id),
        format!("room {notice}: it matches one of the service's rooms"),
    ] {
        assert!(shown.contains(&line), "{line} is not in {shown}");
    }
}

#[test]
fn a_reload_adds_observes_makes_exceptions_to_and_removes_a_list() {
    let (list, room) = (List::new(), home().user().room_with(&[]));
    list.ban("user", "@*:spam.example");
    list.ban("room", &room);
    let (sidecar, spammer) = (home().another(""), "@a:spam.example");
    let expect = |settings: &str, is_applied: bool| {
        sidecar.reload(settings);
        until("the settings to apply", || {
            refuses(&sidecar, spammer) == is_applied
                && home().synapse.is_blocked(&room) == is_applied
        });
    };
    let applied = list.table("block_rooms = true");
    expect(&applied, true);
    expect(&list.table("block_rooms = true\nobserve = true"), false);
    assert_eq!(status_of(&sidecar, spammer), "observed");
    expect(&applied, true);
    expect(
        &format!("{applied}[policy.exceptions]\nservers = ['spam.*']\nrooms = ['{room}']"),
        false,
    );
    assert_eq!(status_of(&sidecar, &room), "excepted");
    expect(&applied, true);
    expect("", false);
    until("the removal to be audited", || {
        sidecar.run(&["audit"]).has("policy.unfollow")
    });
    assert!(
        sidecar
            .run(&["audit", &format!("policy:{}", list.alias)])
            .has("2 written, 0 ended")
    );
}

#[test]
fn blocks_over_the_limit_wait_until_an_admin_confirms() {
    let list = List::new();
    let rooms: [_; 5] = std::array::from_fn(|_| format!("!{}:x.example", unique("burst")));
    let blocked = || rooms.each_ref().map(|room| home().synapse.is_blocked(room));
    for room in &rooms[..3] {
        list.ban("room", room);
    }
    let settings = format!(
        "[policy]\nmax_blocks_per_day = 2\n{}",
        list.table("block_rooms = true")
    );
    let sidecar = home().another(&settings);
    wait_for_count(&sidecar, "policy_blocks_waiting", 3);
    // What is left of the burst would fit the limit, and still waits.
    list.end("room", &rooms[2]);
    wait_for_count(&sidecar, "policy_blocks_waiting", 2);
    sidecar.restart();
    assert_eq!(list.status(&sidecar)["waiting"], json!(rooms[..2]));
    assert_eq!(status_of(&sidecar, &rooms[0]), "waiting");
    assert_eq!(blocked(), [false; 5]);

    assert_eq!(sidecar.run(&["policy", "confirm"]).list().len(), 2);
    wait_for_count(&sidecar, "blocks", 2);
    assert!(
        sidecar
            .run(&["audit", "policy.confirm"])
            .has("cli:operator")
    );
    // One at a time, they count just the same.
    for (room, count) in [(&rooms[2], 3), (&rooms[3], 4)] {
        list.ban("room", room);
        wait_for_count(&sidecar, "blocks", count);
    }
    list.ban("room", &rooms[4]);
    wait_for_count(&sidecar, "policy_blocks_waiting", 1);
    assert_eq!(blocked(), [true, true, true, true, false]);
}
