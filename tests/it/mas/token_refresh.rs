//! Syncs of a client whose access token is refreshed, or expires.

use std::{thread::sleep, time::Duration};

use super::without_appservice;
use crate::{
    harness::*,
    suppression::{Chat, counts},
};

/// The same device with a new token, which it keeps.
fn refreshed(user: &User, seconds: u64) -> User {
    let login = user.mas_login.as_ref().unwrap();
    user.with_token(&login.refresh(Duration::from_secs(seconds)))
}

fn sync_after(user: &User, earlier: &Value, more: &str) -> Value {
    let since = earlier["next_batch"].text();
    user.get(&format!("/sync?since={since}&{more}")).ok()
}

/// Runs `poll` with a token that has expired by the time that `then` runs.
fn outlasting<T>(
    reader: &User,
    poll: impl Fn(&User) -> Value + Sync,
    then: impl Fn() -> T,
) -> (Value, T) {
    let expiring = refreshed(reader, 4);
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| poll(&expiring));
        until("the token to expire", || {
            sleep(Duration::from_millis(500));
            expiring.direct().get("/account/whoami").status == 401
        });
        let outcome = then();
        (poll.join().unwrap(), outcome)
    })
}

#[test]
fn a_new_token_brings_no_highlight_back_and_needs_no_notifications() {
    run_under_mas(|| {
        let tap = Tap::before(&under_mas().synapse);
        let sidecar = tap.sidecar(&under_mas().synapse, "");
        let chat = Chat::on(&sidecar);
        chat.spam();
        let mut sync = chat.reader.get("/sync").ok();
        assert_eq!(counts(&sync, &chat.room), [0, 0]);

        tap.set(Trap::Fail, &["/notifications"]);
        let elsewhere = chat.reader.room_with(&[]);
        for round in 1..=3 {
            // The sidecar first meets the new token in a sync that has nothing of that room.
            let reader = refreshed(&chat.reader, 300);
            reader.direct().say(&elsewhere, &unique("note "));
            sync = sync_after(&reader, &sync, "");
            chat.owner.say(&chat.room, &unique("hello "));
            sync = sync_after(&reader, &sync, "");
            assert_eq!(counts(&sync, &chat.room), [round, 0]);
        }
        assert_eq!(tap.caught(), 0);
    });
}

#[test]
fn a_poll_that_outlasts_its_token_has_spam_marked_and_uncounted() {
    run_under_mas(|| {
        let sidecar = under_mas().another("");
        let chat = Chat::on(&sidecar);
        // A stored filter is one more thing to read with the caller's token.
        let filter = chat
            .reader
            .post(&format!("/user/{}/filter", chat.reader.id), json!({}));
        let query = format!("timeout=60000&filter={}", filter.ok()["filter_id"].text());
        let before = chat.reader.sync();
        let poll = |reader: &User| sync_after(reader, &before, &query);
        let (sync, spam) = outlasting(&chat.reader, poll, || chat.spam());
        assert!(is_marked(timeline(&sync, &chat.room), &spam));
        assert_eq!(counts(&sync, &chat.room), [0, 0]);

        let mut position = chat.reader.sliding_sync()["pos"].text();
        position = chat
            .reader
            .try_sliding_sync(&format!("pos={position}"))
            .ok()["pos"]
            .text();
        let query = format!("pos={position}&timeout=60000");
        let poll = |reader: &User| reader.try_sliding_sync(&query).ok();
        let (sync, spam) = outlasting(&chat.reader, poll, || chat.spam());
        assert!(is_marked(&sync["rooms"][&chat.room]["timeline"], &spam));
    });
}

#[test]
fn without_an_appservice_such_a_poll_is_empty_and_the_next_has_everything() {
    run_under_mas(|| {
        let sidecar = without_appservice("");
        let chat = Chat::on(&sidecar);
        let before = chat.reader.sync();
        let poll = |reader: &User| sync_after(reader, &before, "timeout=60000");
        let (sync, spam) = outlasting(&chat.reader, poll, || chat.spam());
        assert!(sync["rooms"].is_null() && sync["next_batch"] == before["next_batch"]);
        let sync = sync_after(&chat.reader, &sync, "timeout=60000");
        assert!(is_marked(timeline(&sync, &chat.room), &spam));
        assert_eq!(counts(&sync, &chat.room), [0, 0]);

        // A poll that needs no lookup is delivered as it is.
        let poll = |reader: &User| sync_after(reader, &sync, "timeout=60000");
        let say = || chat.owner.say(&chat.room, "hello");
        let (sync, message) = outlasting(&chat.reader, poll, say);
        assert!(!is_marked(timeline(&sync, &chat.room), &message));
        assert_eq!(counts(&sync, &chat.room), [1, 0]);
    });
}

#[test]
fn a_token_costs_one_lookup_and_false_ones_few_even_on_a_slow_synapse() {
    let tap = Tap::before(&under_mas().synapse);
    let sidecar = tap.sidecar(&under_mas().synapse, "");
    let reader = refreshed(&under_mas().user().via(&sidecar), 300);
    let lookups_of = |start: &str| {
        let lookups = tap.mock.seen("/whoami");
        let tokens = lookups.iter().filter_map(|it| it.header("authorization"));
        tokens.filter(|token| token[7..].starts_with(start)).count()
    };
    let mut sync = reader.sync();
    for _ in 0..4 {
        sync = sync_after(&reader, &sync, "timeout=400");
    }
    assert_eq!(lookups_of(&reader.token), 1);

    tap.set(Trap::Before, &["GET /_matrix/client/v3/"]);
    std::thread::scope(|scope| {
        for number in 0..100 {
            let stranger = reader.with_token(&format!("false{number}"));
            scope.spawn(move || stranger.get("/sync").refused(401, "M_UNKNOWN_TOKEN"));
        }
        until("the syncs", || {
            tap.mock.seen("/sync ").len() == 100 && lookups_of("false") >= 64
        });
        sleep(Duration::from_millis(500));
        assert_eq!(lookups_of("false"), 64);
        tap.open();
    });
}

#[test]
fn a_new_token_is_looked_up_beside_any_slow_request_that_can_show_spam() {
    run_under_mas(|| {
        let tap = Tap::before(&under_mas().synapse);
        let sidecar = tap.sidecar(&under_mas().synapse, "");
        let chat = Chat::on(&sidecar);
        let (room, spam) = (&chat.room, chat.spam());
        for route in ["messages?dir=b".to_owned(), format!("event/{spam}")] {
            let (reader, path) = (
                refreshed(&chat.reader, 300),
                format!("/rooms/{room}/{route}"),
            );
            let is_lookup = |call: &Message| {
                call.header("authorization")
                    .unwrap()
                    .ends_with(&reader.token)
            };
            tap.set(Trap::Before, &["GET /_matrix/client/v3/rooms/"]);
            std::thread::scope(|scope| {
                let request = scope.spawn(|| reader.get(&path).ok());
                until("the lookup", || {
                    tap.mock.seen("/whoami").iter().any(is_lookup)
                });
                tap.open();
                assert!(request.join().unwrap().has(MARKER));
            });
        }
    });
}
