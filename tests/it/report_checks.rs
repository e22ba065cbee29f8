//! What the sidecar refuses to make of a report, and what it makes of reports from elsewhere.

use crate::{
    harness::*,
    reports::{Incident, moderated_by, rooms_of},
};

const CHECK: &str = "org.astrocyte.report_check";

#[test]
fn the_proposals_call_makes_all_four_kinds_under_every_name() {
    let moderator = home().user();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let incident = Incident::on(home(), &sidecar);
    let plain = |entity: &str| json!({ "entity": entity, "reason": "why" });
    for (room_type, kind, mixin) in [
        ("m.report", "m.report.event", incident.mixin()),
        (REPORT_TYPE, "m.report.room", plain(&incident.room)),
        (
            "org.matrix.msc0000.report",
            "m.report.user",
            plain(&incident.accused.id),
        ),
        ("m.report", "m.report.server", plain("spam.test")),
    ] {
        let mut request = incident.request(&[&moderator]);
        (
            request["creation_content"],
            request["name"],
            request["topic"],
        ) = (
            json!({ "type": room_type, kind: mixin, "smuggled": 1 }),
            "smuggled".into(),
            "smuggled".into(),
        );
        request["power_level_content_override"]["events"] = json!({ "smuggled": -1 });
        let room = incident.reporter.create_room(request.clone());
        assert_eq!(incident.reporter.create_room(request), room);
        let create = home().synapse.content(&room, "m.room.create");
        assert_eq!(
            [
                &create["type"],
                &create[kind]["entity"],
                &create[kind]["reporter"]
            ],
            [
                &json!(REPORT_TYPE),
                &mixin["entity"],
                &json!(incident.reporter.id)
            ]
        );
        assert!(!home().synapse.state(&room).has("smuggled"));
        incident.reporter.try_send(&room, text("no")).forbidden();
    }
    assert_eq!(moderator.invites(4).len(), 4);
}

#[test]
fn the_proposals_call_cannot_make_the_service_account_do_anything_else() {
    let [moderator, victim, suspended] = home().users();
    let sidecar = home().another(&moderated_by(&[&moderator], ""));
    let incident = Incident::on(home(), &sidecar);
    let Incident {
        reporter, accused, ..
    } = &incident;
    let changed = |pointer: &str, value: Value| {
        let mut request = incident.request(&[&moderator]);
        *pointer
            .split('/')
            .fold(&mut request, |object, key| &mut object[key]) = value;
        reporter.post("/createRoom", request)
    };
    for (pointer, value) in [
        ("creation_content/m.report.event", json!(1)),
        (
            "creation_content/m.report.event/entity",
            json!("not an event"),
        ),
        ("creation_content/m.report.event/reason", json!(null)),
        ("creation_content/m.report.event/room_id", json!(null)),
        ("creation_content/m.report.event/sender", json!(victim.id)),
        (
            "creation_content/m.report.user",
            json!({ "entity": victim.id, "reason": "a second mixin" }),
        ),
        ("creation_content/additional_creators", json!([reporter.id])),
        (
            &format!("power_level_content_override/users/{}", reporter.id),
            json!(0),
        ),
        (
            &format!("power_level_content_override/users/{}", moderator.id),
            json!(50),
        ),
        (
            &format!("power_level_content_override/users/{}", victim.id),
            json!(100),
        ),
        (
            "initial_state",
            json!([{ "type": "m.room.join_rules", "content": { "join_rule": "public" } }]),
        ),
        ("invite_3pid", json!([{ "medium": "email" }])),
        ("room_alias_name", json!("taken")),
        ("visibility", json!("public")),
    ] {
        changed(pointer, value).refused(400, "M_INVALID_PARAM");
    }

    // The last is a real report moderator, of a server that has nothing to do with the subject.
    for invitee in [&victim, accused, &remote().user(), &remote().moderator] {
        reporter
            .post("/createRoom", incident.request(&[invitee]))
            .forbidden();
    }
    let about = |entity: &User, invitee: &User| json!({ "creation_content": { "type": REPORT_TYPE, "m.report.user": { "entity": entity.id, "reason": "" } }, "invite": [invitee.id] });
    reporter
        .post("/createRoom", about(&remote().user(), &remote().user()))
        .forbidden();
    reporter
        .post("/createRoom", about(&moderator, &moderator))
        .forbidden();
    let own = reporter.create_room(json!({ "initial_state": [{ "type": "m.report_moderators", "content": { "reporters": [victim.id] } }] }));
    reporter.post("/createRoom", json!({ "creation_content": { "type": REPORT_TYPE, "m.report.room": { "entity": own, "reason": "" } }, "invite": [victim.id] })).forbidden();
    home().synapse.suspend(&suspended);
    suspended
        .via(&sidecar)
        .post("/createRoom", about(accused, &moderator))
        .forbidden();
    reporter
        .with_token("")
        .post("/createRoom", about(accused, &moderator))
        .refused(401, "M_MISSING_TOKEN");
    // Without `allow_networks`, a server on loopback is not asked at all.
    sidecar.write_settings(&format!("[reports]\nmoderators = ['{}']", moderator.id));
    sidecar.restart();
    assert!(
        reporter
            .post("/createRoom", about(&remote().user(), &remote().moderator))
            .json
            .has("not at a public address")
    );
    assert_eq!(rooms_of(&sidecar), [""; 0]);
}

/// A report room that the other server's user makes by hand, for a reporter at `level`.
fn made_elsewhere(mixin: Value, level: i64, invitee: &User) -> String {
    let [maker, reporter] = remote().users();
    let mut content =
        json!({ "type": REPORT_TYPE, "m.report.event": mixin, CHECK: { "status": "forged" } });
    content["m.report.event"]["reporter"] = reporter.id.clone().into();
    let levels = json!({ "users": { &maker.id: 100, &reporter.id: level, &invitee.id: 100 } });
    let room = maker.direct().create_room(json!({ "room_version": "11", "creation_content": content, "power_level_content_override": levels, "invite": [invitee.id] }));
    until("the invite", || {
        invitee.direct().sync()["rooms"]["invite"].has(&room)
    });
    room
}

/// The room's type and finding, on which both sync APIs must agree.
#[track_caller]
fn finding(user: &User, room: &str, joined: bool) -> (bool, String) {
    let (sync, sliding) = (user.sync(), user.sliding_sync());
    let lists = match joined {
        true => [
            json!(
                [
                    timeline(&sync, room).list(),
                    sync["rooms"]["join"][room]["state"]["events"].list()
                ]
                .concat()
            ),
            sliding["rooms"][room]["required_state"].clone(),
        ],
        false => [
            sync["rooms"]["invite"][room]["invite_state"]["events"].clone(),
            sliding["rooms"][room]["invite_state"].clone(),
        ],
    };
    let [content, other] = lists
        .each_ref()
        .map(|events| &events.find("type", "m.room.create")["content"]);
    assert!(content.is_object() && content == other, "{content} {other}");
    (
        content["type"] == REPORT_TYPE,
        content.get(CHECK).map_or_else(String::new, |check| {
            format!("{}: {}", check["status"].text(), check["reason"].text())
        }),
    )
}

#[test]
fn reports_from_elsewhere_are_checked_at_the_invite_and_again_after_the_join() {
    let incident = Incident::on(home(), &home().sidecar);
    let (owner, member) = (&incident.owner, &incident.reporter);
    let with = |key: &str, value: &str| {
        let mut mixin = incident.mixin();
        mixin[key] = value.into();
        mixin
    };
    let (sound, unverified) = (
        (true, ""),
        (
            true,
            "unverified: The reported event's sender could not be verified.",
        ),
    );
    let speaks = (
        false,
        "suspicious: The reporter has the power to send events.",
    );
    let wrong_sender = (
        false,
        "suspicious: The reported event has another sender than the report says.",
    );
    let not_for_them = (
        false,
        "suspicious: You are not a report moderator for this subject.",
    );
    for (mixin, level, viewer, expected) in [
        (incident.mixin(), -1, owner, [sound; 2]),
        (incident.mixin(), 0, owner, [sound, speaks]),
        (with("sender", &member.id), -1, owner, [wrong_sender; 2]),
        (with("entity", "$unknown"), -1, owner, [unverified; 2]),
        (incident.mixin(), -1, member, [not_for_them; 2]),
    ] {
        let room = made_elsewhere(mixin, level, viewer);
        let at_invite = finding(viewer, &room, false);
        viewer.join_fully(&room);
        assert_eq!(
            [at_invite, finding(viewer, &room, true)],
            expected.map(|(has_type, text)| (has_type, text.to_owned()))
        );
        assert_eq!(
            viewer
                .get(&format!("/rooms/{room}/state/m.room.create"))
                .ok()
                .has(REPORT_TYPE),
            expected[1].0
        );
    }
}

#[test]
fn a_setting_hides_suspicious_reports_for_good() {
    let sidecar = home().another(&moderated_by(
        &[&home().moderator],
        "hide_suspicious = true",
    ));
    let incident = Incident::on(home(), &sidecar);
    let (owner, member) = (&incident.owner, &incident.reporter);
    let unwanted = made_elsewhere(incident.mixin(), -1, member);
    assert!(!member.sync().has(&unwanted) && !member.sliding_sync()["rooms"].has(&unwanted));

    let [sound, speaking] = [-1, 0].map(|level| made_elsewhere(incident.mixin(), level, owner));
    for room in [&sound, &speaking] {
        owner.join_fully(room);
    }
    let before = owner.sync();
    for room in [&sound, &speaking] {
        owner.say(room, "later");
    }
    for sync in [owner.sync_since(&before), before] {
        assert_eq!([sync.has(&sound), sync.has(&speaking)], [true, false]);
    }
}
