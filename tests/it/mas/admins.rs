//! Who counts as an admin where Synapse's accounts have no flag for that.

use crate::{
    harness::*,
    policy::{List, status_of, wait_for_rules},
    suppression::crowd::{Crowd, first},
};

/// An admin in MAS who uses an ordinary client, whose token lacks the admin scope.
fn admin_on_a_phone() -> User {
    let (synapse, name) = (&under_mas().synapse, unique("admin"));
    synapse.mas().add_user(synapse, &name, true);
    synapse.mas().log_in(synapse, &name, &[])
}

fn admin_with_the_scope() -> User {
    under_mas().synapse.register(&unique("admin"), true)
}

#[test]
fn an_admins_team_of_twelve_rings_and_anyone_elses_does_not() {
    run_under_mas(|| {
        let server = under_mas();
        let crowd = Crowd::behind(&server.sidecar, 12);
        let team = Vec::from_iter(crowd.people.iter().map(|person| &person.id));
        let rung_by = |sender: &User| {
            let room = sender.create_room(json!({ "invite": team }));
            crowd.rung_in(&room, &crowd.people)
        };
        let admin = admin_with_the_scope().via(&server.sidecar);
        assert_eq!(rung_by(&admin), [true; 12]);
        assert_eq!(rung_by(&server.user()), first(10, 12));

        // One by one, and from a client without the scope, once another has shown it.
        let admin = admin_with_the_scope();
        admin.via(&server.sidecar).get("/capabilities").ok();
        let mas = server.synapse.mas();
        let phone = mas.log_in(&server.synapse, admin.localpart(), &[]);
        let phone = phone.via(&server.sidecar);
        let room = phone.create_room(json!({}));
        for person in &crowd.people {
            phone.invite(&room, person).ok();
        }
        assert_eq!(crowd.rung_in(&room, &crowd.people), [true; 12]);
    });
}

#[test]
fn the_admin_api_names_admins_who_have_never_shown_the_scope() {
    let (server, list) = (under_mas(), List::new());
    let (admin, [user, one, other]) = (admin_on_a_phone(), server.users());
    // More than fit on one of MAS's pages.
    let mas = server.synapse.mas();
    let many = Vec::from_iter((0..120).map(|_| unique("many")));
    mas.add_admins_unknown_to_synapse(&many);
    let many = many
        .iter()
        .map(|name| format!("@{name}:{}", server.synapse.name));
    let many = Vec::from_iter(many.step_by(10));
    for id in [&admin.id, &user.id].into_iter().chain(&many) {
        list.ban("user", id);
    }
    let settings = format!(
        "{}\n{}[suppression]\nmax_invites = 1\n",
        mas.admin_settings(),
        list.table("")
    );
    let sidecar = server.another(&settings);
    wait_for_rules(&sidecar, 1);

    assert_eq!(list.status(&sidecar)["set_aside_count"], 13);
    assert_ne!(
        status_of(&sidecar, &admin.id),
        status_of(&sidecar, &user.id)
    );
    let request = json!({ "invite": [one.id, other.id] });
    user.via(&sidecar)
        .post("/createRoom", request.clone())
        .forbidden();
    let room = admin.via(&sidecar).create_room(request);
    let sync = other.via(&sidecar).sync();
    assert!(sync.has(&room) && !sync["rooms"].has(MARKER));

    let path = format!("/_matrix/client/v1/admin/suspend/{}", admin.id);
    let caller = server.admin.via(&sidecar);
    caller.put(&path, json!({ "suspended": true })).forbidden();
    assert!(!server.synapse.account_is(&admin, "suspended"));

    // Made behind the sidecar's back.
    let with_type = json!({ "creation_content": { "type": NOTICE_TYPE }, "invite": [one.id] });
    let [genuine, forged] = [&admin, &other].map(|it| it.direct().create_room(with_type.clone()));
    one.via(&sidecar).leave(&genuine).refused(403, CANNOT_LEAVE);
    one.via(&sidecar).leave(&forged).ok();
}

#[test]
fn a_list_cannot_touch_an_admin_whose_token_has_the_scope() {
    let (server, list) = (under_mas(), List::new());
    let [writes, invites] = [(); 2].map(|()| admin_with_the_scope());
    let [spammer, reader] = server.users();
    let room = server.user().room_with(&[&writes, &spammer, &reader]);
    for user in [&writes, &invites, &spammer] {
        list.ban("user", &user.id);
    }
    let tap = Tap::before(&server.synapse);
    let sidecar = tap.sidecar(&server.synapse, &list.table(""));
    wait_for_rules(&sidecar, 3);

    let is_silenced = |sender: &User| {
        let event = sender.via(&sidecar).say(&room, &unique("hello "));
        is_marked(timeline(&reader.via(&sidecar).sync(), &room), &event)
    };
    assert!(!is_silenced(&writes) && is_silenced(&spammer));
    let request = json!({ "invite": [reader.id] });
    invites.via(&sidecar).create_room(request.clone());

    // Each token is tested once, and a false one never.
    let tests = || tap.mock.seen("%21probe").len();
    let (before, spammer) = (tests(), spammer.with_token(&spammer.token).via(&sidecar));
    for _ in 0..5 {
        spammer.post("/createRoom", request.clone()).forbidden();
        let refusal = spammer
            .with_token("false")
            .post("/createRoom", request.clone());
        refusal.refused(401, "M_UNKNOWN_TOKEN");
    }
    assert_eq!(tests(), before + 1);

    sidecar.restart();
    until("both rules to be set aside", || {
        list.status(&sidecar)["set_aside_count"] == 2
    });
}

#[test]
fn a_room_that_only_mas_could_judge_stops_no_sync_and_is_judged_later() {
    let (server, user) = (under_mas(), under_mas().user());
    let good = server.synapse.mas().admin_settings();
    let sidecar = server.another(&good.replace("secret-of", "wrong"));
    let with_type = json!({ "creation_content": { "type": NOTICE_TYPE }, "invite": [user.id] });
    let (room, user) = (
        admin_on_a_phone().create_room(with_type),
        user.via(&sidecar),
    );
    assert!(user.sync().has(&room) && !user.sync().has(NOTICE_TYPE));
    user.leave(&room).refused(503, "M_UNKNOWN");

    sidecar.reload(&good);
    assert!(user.sync().has(NOTICE_TYPE));
    user.leave(&room).refused(403, CANNOT_LEAVE);
}
