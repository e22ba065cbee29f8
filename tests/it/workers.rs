//! Each feature's main case, and appeals under load, on a Synapse with a real worker.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread::{scope, sleep},
    time::Duration,
};

use crate::{harness::*, notice_sending::send};

const SUSPENDED: &str = "M_USER_SUSPENDED";

#[test]
fn a_notice_is_delivered_answered_and_released() {
    let synapse = &workers().synapse;
    let staff = synapse.register(&unique("staff"), false);
    let sidecar = workers().sidecar(&format!("[notices]\nstaff = ['{}']", staff.id));
    let [user] = workers().users(&sidecar);
    let room = &send(&sidecar, &user, &["--replyable"])["room_id"].text();
    until("the notice to be unread and tagged", || {
        let view = &user.sync()["rooms"]["join"][room];
        view["account_data"].has("m.server_notice")
            && view["timeline"].has("Hello")
            && view["unread_notifications"]["notification_count"] != 0
    });
    user.leave(room).refused(403, CANNOT_LEAVE);
    user.say(room, "Why?");
    sidecar.wait_for_jobs();
    staff.via(&sidecar).say(room, "!release");
    user.leave(room).ok();
}

#[test]
fn a_room_is_blocked_unblocked_and_deleted() {
    let (synapse, sidecar) = (&workers().synapse, workers().sidecar(""));
    let (admin, [owner, member]) = (synapse.root().via(&sidecar), workers().users(&sidecar));
    let room = &owner.room_with(&[&member]);
    admin.block(room, true);
    member.try_send(room, text("refused")).forbidden();
    assert!(!member.sync().has(room) && !synapse.timeline(room).has("refused"));
    admin.block(room, false);
    member.say(room, "back");
    admin.delete_room(room, true);
    admin.wait_for_deletion(room);
    assert!(!synapse.knows(room) && synapse.is_blocked(room));
}

#[test]
fn a_mass_mention_is_marked_and_not_counted() {
    let sidecar = workers().sidecar("");
    let [owner, sender, reader] = workers().users(&sidecar);
    let room = &owner.room_with(&[&sender, &reader]);
    let [spam, honest] = [20, 0].map(|others| sender.send(room, mention(&reader, others)));
    let sync = eventually("both messages", || {
        Some(reader.sync()).filter(|sync| sync.has(&honest))
    });
    assert!(is_marked(timeline(&sync, room), &spam) && !is_marked(timeline(&sync, room), &honest));
    assert_eq!(
        sync["rooms"]["join"][room]["unread_notifications"]["highlight_count"],
        1
    );
}

#[test]
fn a_report_reaches_the_moderator() {
    let synapse = &workers().synapse;
    let moderator = synapse.register(&unique("moderator"), false);
    let sidecar = workers().sidecar(&format!("[reports]\nmoderators = ['{}']", moderator.id));
    let (moderator, [reporter, accused]) = (moderator.via(&sidecar), workers().users(&sidecar));
    let room = accused.room_with(&[&reporter]);
    let event = accused.say(&room, "offensive");
    reporter
        .post(
            &format!("/rooms/{room}/report/{event}"),
            json!({ "reason": "unkind" }),
        )
        .ok();
    sidecar.wait_for_jobs();
    let report = sidecar.run(&["report", "list"])[0]["room_id"].text();
    moderator.join(&report).ok();
    until("the report to be readable", || {
        timeline(&moderator.sync(), &report).has("unkind")
    });
}

#[test]
fn of_200_appeals_under_load_none_is_refused_and_nothing_else_gets_through() {
    let synapse = &workers().synapse;
    let sidecar = workers().sidecar("[notices]\nappeals = true\nmessages_per_minute = 1000");
    let (admin, [friend]) = (synapse.root().via(&sidecar), workers().users(&sidecar));
    let users: [User; 8] = workers().users(&sidecar);
    let ordinary = &friend.room_with(&users.each_ref());
    let cases = users.each_ref().map(|user| {
        // This Synapse would accept the invite to a direct chat by itself.
        let notice =
            admin.create_room(json!({ "preset": NOTICE, "invite": [user.id], "is_direct": false }));
        synapse.suspend(user);
        until("the worker to have heard", || {
            user.post(
                &format!("/rooms/{ordinary}/invite"),
                json!({ "user_id": friend.id }),
            )
            .json["errcode"]
                == SUSPENDED
        });
        (user, notice, friend.create_room(json!({})))
    });

    workers().set_lag(Duration::from_millis(150));
    let refused = AtomicUsize::new(0);
    let answers = in_parallel(&cases, |(user, notice, chat)| {
        let done = AtomicBool::new(false);
        scope(|scope| {
            scope.spawn(|| {
                for _ in (0..400).take_while(|_| !done.load(Relaxed)) {
                    user.try_send(ordinary, text("slipped"))
                        .refused(403, SUSPENDED);
                    refused.fetch_add(1, Relaxed);
                    sleep(Duration::from_millis(300));
                }
            });
            let mut answers = vec![user.join(notice)];
            scope.spawn(|| {
                let invite = json!({ "membership": "invite", "is_direct": true });
                friend
                    .put(
                        &format!("/rooms/{chat}/state/m.room.member/{}", user.id),
                        invite,
                    )
                    .ok()
            });
            answers.extend(
                (0..25).map(|index| user.try_send(notice, text(&format!("appeal {index}")))),
            );
            done.store(true, Relaxed);
            answers
        })
    });
    workers().set_lag(Duration::ZERO);

    for answer in answers.into_iter().flatten() {
        answer.ok();
    }
    assert!(refused.into_inner() >= 8 && !synapse.timeline(ordinary).has("slipped"));
    for (user, notice, chat) in &cases {
        let events = synapse.timeline(notice);
        let appeals = events
            .list()
            .iter()
            .filter(|event| event["type"] == "m.room.message");
        assert_eq!(appeals.count(), 25);
        assert!(synapse.account_is(user, "suspended"));
        assert_eq!(synapse.membership(chat, user), "invite");
    }
}
