//! Reports from today's Report button, and the proposal's four flows.

mod abuse;
mod acting;
mod tidying;
pub mod whole_case;

use crate::harness::*;

/// A message that `reporter` wants to report, in a room that `owner` runs.
pub struct Incident {
    pub owner: User,
    pub reporter: User,
    pub accused: User,
    pub room: String,
    pub event: String,
}

impl Incident {
    pub fn among(owner: User, reporter: User, accused: User) -> Self {
        let room = owner.room_with(&[&reporter, &accused]);
        let event = accused.say(&room, "offensive");
        until("the message to arrive", || {
            reporter.get(&format!("/rooms/{room}/event/{event}")).status == 200
        });
        Self {
            owner,
            reporter,
            accused,
            room,
            event,
        }
    }

    pub fn on(server: &Server, sidecar: &Sidecar) -> Self {
        let [owner, reporter, accused] = server.users().map(|user| user.via(sidecar));
        Self::among(owner, reporter, accused)
    }

    pub fn path(&self) -> String {
        format!("/rooms/{}/report/{}", self.room, self.event)
    }

    pub fn report(&self, reason: &str) {
        assert_eq!(
            self.reporter
                .post(&self.path(), json!({ "reason": reason }))
                .ok(),
            json!({})
        );
    }

    pub fn mixin(&self) -> Value {
        json!({ "entity": self.event, "reason": "why", "room_id": self.room, "sender": self.accused.id })
    }

    /// The proposal's own call.
    pub fn request(&self, moderators: &[&User]) -> Value {
        let users: Value = moderators
            .iter()
            .map(|user| (user.id.clone(), 100))
            .chain([(self.reporter.id.clone(), -1)])
            .collect();
        json!({
            "creation_content": { "type": "m.report", "m.report.event": self.mixin() },
            "invite": moderators.iter().map(|user| &user.id).collect::<Vec<_>>(),
            "power_level_content_override": { "users": users },
        })
    }
}

pub fn moderated_by(moderators: &[&User], more: &str) -> String {
    format!(
        "[reports]\nmoderators = {}\nallow_networks = ['127.0.0.0/8']\n{more}",
        json!(moderators.iter().map(|user| &user.id).collect::<Vec<_>>())
    )
}

/// The report rooms that a sidecar has made, once it has nothing left to do.
pub fn rooms_of(sidecar: &Sidecar) -> Vec<String> {
    sidecar.wait_for_jobs();
    sidecar.service.get("/joined_rooms").ok()["joined_rooms"]
        .list()
        .iter()
        .map(Value::text)
        .collect()
}

/// The one report room that `report` brings about.
#[track_caller]
fn new_room(sidecar: &Sidecar, report: impl FnOnce()) -> String {
    let before = rooms_of(sidecar);
    report();
    let mut rooms = rooms_of(sidecar);
    rooms.retain(|room| !before.contains(room));
    assert_eq!(rooms.len(), 1);
    rooms.remove(0)
}

fn report_user(reporter: &User, accused: &User, reason: &str) {
    let path = format!("/users/{}/report", encode(&accused.id));
    reporter.post(&path, json!({ "reason": reason })).ok();
}

pub fn store_of(sidecar: &Sidecar) -> String {
    format!(
        "sqlite://{}/astrocyte.db?mode=rwc",
        sidecar.folder.display()
    )
}

/// Runs SQL between a stop and a start. A sidecar tidies its store when it starts.
pub fn change_store(sidecar: &Sidecar, sql: &str) {
    sidecar.stop();
    assert!(execute(&store_of(sidecar), sql));
    sidecar.boot();
}

#[test]
pub fn a_report_to_the_servers_moderators_is_answered_and_outlasts_the_reported_room() {
    let server = home();
    let moderator = server.user();
    let sidecar = server.another(&moderated_by(&[&moderator], ""));
    let (incident, moderator) = (Incident::on(server, &sidecar), moderator.via(&sidecar));
    let Incident {
        reporter, owner, ..
    } = &incident;
    reporter
        .put(
            &format!("/profile/{}/displayname", reporter.id),
            json!({ "displayname": "Real Name" }),
        )
        .ok();
    reporter
        .put(
            &format!("/profile/{}/avatar_url", reporter.id),
            json!({ "avatar_url": "mxc://x/face" }),
        )
        .ok();
    incident.report(&format!(
        "<b>@room</b> {} {}",
        moderator.id,
        "é".repeat(2000)
    ));
    assert_eq!(
        server
            .synapse
            .admin_get(&format!("v1/event_reports?user_id={}", reporter.id))
            .ok()["total"],
        1
    );

    let room = &moderator.invites(1)[0];
    for invite in [moderator.sync(), moderator.sliding_sync()] {
        assert!(
            invite.has(REPORT_TYPE)
                && invite.has(&reporter.id)
                && !invite.has("Real Name")
                && !invite.has("mxc://")
                && !invite.has("report_check"),
            "{invite}"
        );
    }
    let mut mixin = server.synapse.content(room, "m.room.create")["m.report.event"].take();
    assert_eq!(
        std::mem::replace(&mut mixin["reason"], "why".into())
            .text()
            .chars()
            .count(),
        1000
    );
    assert_eq!(
        mixin.as_object_mut().unwrap().remove("reporter").unwrap(),
        reporter.id
    );
    assert_eq!(mixin, incident.mixin());
    let events = server.synapse.timeline(room);
    let levels: Vec<_> = events
        .list()
        .iter()
        .filter(|event| event["type"] == "m.room.power_levels")
        .collect();
    assert_eq!(
        (
            levels.len(),
            &levels[0]["content"]["users"][&reporter.id],
            &levels[0]["content"]["users"][&moderator.id]
        ),
        (1, &json!(-1), &json!(100))
    );
    let summary = &events.find("type", "m.room.message")["content"];
    assert!(
        summary["body"].has(&incident.accused.id)
            && !summary["body"].has("room</b>")
            && summary["m.mentions"] == json!({})
    );
    assert!(
        summary["formatted_body"].has("<span data-mx-spoiler>&lt;b&gt;@\u{2060}room&lt;/b&gt;")
            && !summary.has(&moderator.id)
    );
    assert!(
        server.synapse.membership(room, owner).is_null()
            && server.synapse.membership(room, reporter) == "join"
    );

    reporter.try_send(room, text("no")).forbidden();
    reporter.invite(room, owner).forbidden();
    reporter
        .set_state(room, "m.room.name", json!({ "name": "no" }))
        .forbidden();
    let progress = || {
        ["joined", "answered"]
            .map(|key| sidecar.run(&["report", "list"]).find("room_id", room)[key] == true)
    };
    assert_eq!(progress(), [false, false]);
    moderator.join(room).ok();
    assert_eq!(progress(), [true, false]);
    moderator.set_level(room, reporter, 0);
    moderator.say(room, "Has it happened elsewhere?");
    reporter.say(room, "No.");
    reporter.invite(room, owner).forbidden();
    assert_eq!(progress(), [true, true]);

    sidecar.run(&["room", "delete", &incident.room, "--yes"]);
    let view = moderator.sync()["rooms"]["join"][room].take();
    assert!(
        view.has(REPORT_TYPE)
            && view.has(&incident.event)
            && view.has("No.")
            && !view.has("report_check")
    );
}

#[test]
fn a_report_goes_to_a_rooms_moderator_on_another_server_who_escalates_it() {
    // The room's moderator is on the other server, and the accused on the reporter's.
    let incident = Incident::among(remote().user(), home().user(), home().user());
    let Incident {
        owner,
        reporter,
        accused,
        ..
    } = &incident;
    let room = reporter.create_room(incident.request(&[owner]));
    assert_eq!(home().synapse.membership(&room, reporter), "join");
    assert_eq!(owner.invites(1), [&*room]);
    let is_sound = |user: &User, section: &str| {
        let view = &user.sync()["rooms"][section][&room];
        assert!(view.has(REPORT_TYPE) && !view.has("suspicious"), "{view}");
    };
    is_sound(owner, "invite");
    // The invitee's server has an invite before the inviter's has stored it.
    until("the invite to be stored", || {
        home().synapse.membership(&room, owner) == "invite"
    });
    owner.join_fully(&room);
    is_sound(owner, "join");
    until("the summary to be fetched", || {
        owner
            .get(&format!("/rooms/{room}/messages?dir=b"))
            .ok()
            .has("Reported by")
    });

    owner.set_level(&room, reporter, 0);
    home()
        .synapse
        .wait_for(&room, &owner.say(&room, "Tell me more."));
    remote()
        .synapse
        .wait_for(&room, &reporter.say(&room, "It goes on."));

    let support = owner
        .at(&format!(
            "https://{}",
            accused.id.split_once(':').unwrap().1
        ))
        .get("/.well-known/matrix/support")
        .ok();
    assert_eq!(
        support["contacts"].find("role", "m.role.report_moderator")["matrix_id"],
        home().moderator.id
    );
    for moderator in [&home().moderator, &remote().moderator] {
        owner.invite(&room, moderator).ok();
        until("the escalation to arrive", || {
            moderator.sync()["rooms"]["invite"].has(&room)
        });
        is_sound(moderator, "invite");
        moderator.join_fully(&room);
        is_sound(moderator, "join");
        moderator.say(&room, "Looking into it.");
    }
    home().admin.delete_room(&incident.room, true);
    remote().admin.delete_room(&incident.room, true);
    remote().admin.wait_for_deletion(&incident.room);
    assert!(
        owner
            .get(&format!("/rooms/{room}/messages?dir=b&limit=50"))
            .ok()
            .has(&incident.event)
    );
    is_sound(owner, "join");
}

#[test]
fn a_report_goes_to_the_moderators_that_the_accuseds_server_names() {
    let (reporter, accused, moderator) = (home().user(), remote().user(), &remote().moderator);
    let mixin = json!({ "entity": accused.id, "reason": "spam" });
    let room = reporter.create_room(json!({ "creation_content": { "type": REPORT_TYPE, "m.report.user": mixin }, "invite": [moderator.id] }));
    let invite = eventually("the invite", || {
        moderator.sync()["rooms"]["invite"].get(&room).cloned()
    });
    assert!(
        invite.has(REPORT_TYPE) && invite.has(&accused.id) && !invite.has("report_check"),
        "{invite}"
    );
}

#[test]
fn every_kind_and_prefix_makes_one_room_however_often_it_is_sent() {
    let sidecar = home().another(&moderated_by(&[&home().user()], ""));
    let incident = Incident::on(home(), &sidecar);
    let mut paths = ["r0", "v3", "unstable"]
        .map(|prefix| format!("/_matrix/client/{prefix}{}", incident.path()))
        .to_vec();
    paths.extend([
        format!("/rooms/{}/report", incident.room),
        format!("/users/{}/report", encode(&incident.accused.id)),
    ]);
    for (index, path) in paths.iter().enumerate() {
        in_parallel(0..3, |_| {
            incident
                .reporter
                .post(path, json!({ "reason": format!("reason {index}") }))
                .ok()
        });
    }
    let creates: Value = rooms_of(&sidecar)
        .iter()
        .map(|room| home().synapse.content(room, "m.room.create"))
        .collect();
    let entities = |key: &str| {
        creates
            .list()
            .iter()
            .filter_map(|create| create[key]["entity"].as_str())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [
            entities("m.report.event"),
            entities("m.report.room"),
            entities("m.report.user")
        ],
        [
            vec![&*incident.event; 3],
            vec![&incident.room],
            vec![&incident.accused.id]
        ]
    );
}

#[test]
fn no_room_is_made_for_an_event_that_the_reporter_cannot_see_or_with_reports_off() {
    // This Synapse answers 200 for any event.
    let sidecar = remote().another(&moderated_by(&[&remote().user()], ""));
    let (incident, outsider) = (
        Incident::on(remote(), &sidecar),
        remote().user().via(&sidecar),
    );
    assert_eq!(
        outsider
            .post(&incident.path(), json!({ "reason": "probe" }))
            .ok(),
        json!({})
    );
    outsider
        .post(
            "/createRoom",
            json!({ "creation_content": incident.request(&[])["creation_content"] }),
        )
        .refused(404, "M_NOT_FOUND");
    sidecar.reload("");
    incident.report("off");
    assert_eq!(rooms_of(&sidecar), [""; 0]);
}

#[test]
fn the_accused_is_never_invited_and_a_rooms_moderators_only_by_a_setting() {
    let (server, sidecar) = (home(), home().another(""));
    let (incident, [colleague, designated, stranger]) =
        (Incident::on(server, &sidecar), server.users());
    let Incident {
        owner,
        accused,
        room,
        ..
    } = &incident;
    designated.join(room).ok();
    owner.set_level(room, accused, 50);
    let invited_by = |reason: &str| {
        let before = rooms_of(&sidecar);
        incident.report(reason);
        let room = rooms_of(&sidecar)
            .into_iter()
            .find(|room| !before.contains(room))?;
        let state = server.synapse.state(&room);
        let invited = state
            .list()
            .iter()
            .filter(|event| event["content"]["membership"] == "invite");
        Some(Vec::from_iter(
            invited
                .map(|event| event["state_key"].text())
                .collect::<std::collections::BTreeSet<_>>(),
        ))
    };

    sidecar.reload(&moderated_by(&[accused], ""));
    assert_eq!(invited_by("nobody left"), Some(Vec::new()));
    assert!(sidecar.log().contains("waits for an admin") && !sidecar.log().contains("nobody left"));
    assert_eq!(
        server
            .synapse
            .admin_get(&format!(
                "v1/event_reports?user_id={}",
                incident.reporter.id
            ))
            .ok()["total"],
        1
    );
    sidecar.reload(&moderated_by(&[accused, &colleague], ""));
    assert_eq!(invited_by("server").unwrap(), [&*colleague.id]);
    sidecar.reload(&moderated_by(
        &[accused, &colleague],
        "room_moderators = true",
    ));
    assert_eq!(
        invited_by("those who can ban").unwrap(),
        [&*owner.id, &colleague.id]
    );
    owner
        .set_state(
            room,
            "m.report_moderators",
            json!({ "reporters": [designated.id, accused.id, stranger.id] }),
        )
        .ok();
    assert_eq!(
        invited_by("designated").unwrap(),
        [&*colleague.id, &designated.id]
    );
}

#[test]
fn a_reporter_gets_twenty_rooms_an_hour_and_further_reports_still_reach_synapse() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, &moderated_by(&[&home().user()], ""));
    let incident = Incident::on(home(), &sidecar);
    // No room can be made yet, and no client waits for one.
    tap.set(Trap::Before, &["createRoom", "m.report."]);
    in_parallel(0..22, |index| incident.report(&format!("reason {index}")));
    incident
        .reporter
        .post("/createRoom", incident.request(&[]))
        .refused(429, "M_LIMIT_EXCEEDED");
    incident.owner.post(&incident.path(), json!({})).ok();
    tap.open();
    assert_eq!(rooms_of(&sidecar).len(), 21);
    assert_eq!(
        home()
            .synapse
            .admin_get(&format!(
                "v1/event_reports?user_id={}",
                incident.reporter.id
            ))
            .ok()["total"],
        22
    );
}

#[test]
fn rooms_are_made_under_synapses_default_rate_limits() {
    let (server, tap) = (rate_limited(), Tap::before(&rate_limited().synapse));
    let (sidecar, reporters, moderators) = (
        tap.sidecar(&server.synapse, ""),
        server.users::<4>(),
        server.users::<4>(),
    );
    // A slow machine may never reach the default limits, so at first nothing is allowed at all.
    let limit = format!(
        "/_synapse/admin/v1/users/{}/override_ratelimit",
        sidecar.service.id
    );
    let root = server.synapse.root();
    root.post(
        &limit,
        json!({ "messages_per_second": 1, "burst_count": 0 }),
    )
    .ok();
    // Each has one invite to get. Synapse lets a user be invited only five times in half an hour.
    for (reporter, moderator) in reporters.iter().zip(&moderators) {
        sidecar.reload(&moderated_by(&[moderator], ""));
        reporter
            .via(&sidecar)
            .post(
                "/users/@spammer:elsewhere.test/report",
                json!({ "reason": "spam" }),
            )
            .ok();
    }
    until("a call to be repeated", || {
        tap.mock.seen("createRoom").len() > 4 || tap.mock.seen("/send/").len() > 4
    });
    root.call("DELETE", &limit, Value::Null).ok();
    assert_eq!(rooms_of(&sidecar).len(), 4);
    assert_eq!(
        moderators.map(|moderator| moderator.invites(1).len()),
        [1; 4]
    );
}

#[test]
fn a_kill_at_each_step_and_an_unreachable_moderator_still_give_one_room() {
    let (server, tap) = (home(), Tap::before(&home().synapse));
    let (near, far) = (server.user(), remote().user());
    let away = near.logged_in(
        &json!({ "user_id": format!("@away:127.0.0.1:{}", port()), "access_token": "" }),
    );
    let sidecar = tap.sidecar(&server.synapse, &moderated_by(&[&away, &near, &far], ""));
    let incident = Incident::on(server, &sidecar);
    tap.set(Trap::After, &["createRoom", "m.report."]);
    incident.report("why");
    for (trap, next) in [
        (Trap::After, "/send/"),
        (Trap::After, "/v1/join/"),
        (Trap::Fail, far.localpart()),
    ] {
        tap.wait_until_caught(1);
        sidecar.kill();
        tap.set(trap, &[next]);
        sidecar.boot();
    }
    let room = &near.invites(1)[0];
    tap.wait_until_caught(1);
    tap.open();
    assert_eq!(far.invites(1), [&**room]);
    assert_eq!(
        sidecar.service.get("/joined_rooms").ok()["joined_rooms"],
        json!([room])
    );
    assert_eq!(
        server
            .synapse
            .timeline(room)
            .list()
            .iter()
            .filter(|event| event["type"] == "m.room.message")
            .count(),
        1
    );
    until(
        "the unreachable moderator's invite alone to be left",
        || sidecar.metric("astrocyte_jobs{") == 1.0,
    );
    assert_eq!(sidecar.metric("astrocyte_jobs{kind=\"report_invite\""), 1.0);
}

#[test]
fn the_search_for_a_half_made_room_passes_over_notices() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, &moderated_by(&[&home().user()], ""));
    let notice =
        sidecar.run(&["notice", "send", "--to", &home().user().id, "-m", "Hello"])[0]["room_id"]
            .text();
    let name = notice[1..].split(':').next().unwrap();
    let looks = || {
        tap.mock
            .seen(name)
            .iter()
            .filter(|call| call.line.contains("/state "))
            .count()
    };
    tap.set(Trap::Fail, &["createRoom", "m.report."]);
    Incident::on(home(), &sidecar).report("why");
    tap.wait_until_caught(1);
    tap.open();
    sidecar.wait_for_jobs();
    assert_eq!(
        (tap.mock.seen("/joined_rooms").is_empty(), looks()),
        (false, 0)
    );
    sidecar.run(&["notice", "show", &notice]);
    assert_eq!(looks(), 1);
}

#[test]
fn the_support_file_merges_the_backends_the_operators_and_the_moderators() {
    let admin = json!({ "role": "m.role.admin", "email_address": "admin@x.test" });
    let moderator = json!({ "role": "m.role.report_moderator", "matrix_id": "@mod:x.test" });
    let backend = Mock::answering(
        json!({ "contacts": [admin, moderator], "support_page": "https://x.test/", "extra": 1 }),
    );
    let settings = "[reports]\nmoderators = ['@mod:x.test']\n[[reports.contacts]]\nrole = 'm.role.security'\nmatrix_id = '@sec:x.test'";
    let security = json!({ "role": "m.role.security", "matrix_id": "@sec:x.test" });
    let fetch = |sidecar: Sidecar| sidecar.nobody().get("/.well-known/matrix/support");
    assert_eq!(
        fetch(Sidecar::before(&backend, settings)).ok(),
        json!({ "contacts": [admin, moderator, security], "support_page": "https://x.test/", "extra": 1 })
    );
    assert_eq!(
        fetch(home().another(settings)).ok(),
        json!({ "contacts": [security, moderator] })
    );
    assert_eq!(fetch(home().another("")).status, 404);
}
