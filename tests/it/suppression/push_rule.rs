//! The added push rule reaches every client, and each user can switch it off.

use super::{Chat, RULE, counts};
use crate::{
    harness::*,
    push_relay::{pushed, set_pusher},
};

/// The added rule in a list of account data, or null.
fn rule_in(account_data: &Value) -> &Value {
    account_data.find("type", "m.push_rules")["content"]["global"]["override"].find("rule_id", RULE)
}

#[test]
fn a_client_that_was_already_syncing_has_the_rule_by_its_first_marked_event() {
    let chat = Chat::on(&home().sidecar);
    let reader = &chat.reader;
    reader
        .direct()
        .put(
            "/pushrules/global/content/own",
            json!({ "pattern": "x", "actions": [] }),
        )
        .ok();
    let sync = |earlier: &Value| {
        reader
            .get(&format!("/sync?since={}", earlier["next_batch"].text()))
            .ok()
    };
    let slide = |earlier: &Value| {
        reader
            .try_sliding_sync(&format!("pos={}", encode(&earlier["pos"].text())))
            .ok()
    };
    let (before, position) = (reader.direct().sync(), reader.direct().sliding_sync());

    chat.owner.say(&chat.room, "ordinary");
    let ordinary = sync(&before);
    assert!(!ordinary.has("m.push_rules"));
    chat.spam();
    let (first, first_sliding) = (sync(&ordinary), slide(&position));
    for account_data in [
        &first["account_data"]["events"],
        &first_sliding["extensions"]["account_data"]["global"],
    ] {
        assert_eq!(
            account_data.find("type", "m.push_rules")["content"],
            reader.get("/pushrules/").ok()
        );
        assert_eq!(rule_in(account_data)["enabled"], true);
    }
    // A reply that was lost brings it again, and the next one does not.
    assert!(sync(&ordinary).has(RULE));
    chat.spam();
    for later in [sync(&first), slide(&first_sliding)] {
        assert!(later.has(MARKER) && !later.has(RULE));
    }
}

#[test]
fn a_user_who_switches_the_rule_off_gets_spam_as_synapse_gives_it() {
    let (sidecar, gateway) = (
        home().another(RELAY),
        Mock::answering(json!({ "rejected": [] })),
    );
    let (chat, bystander) = (Chat::on(&sidecar), home().user().via(&sidecar));
    let Chat { reader, room, .. } = &chat;
    bystander.join(room).ok();
    set_pusher(reader, &gateway, "key", None);
    let (laptop, path) = (
        reader.new_device(),
        format!("/pushrules/global/override/{RULE}/enabled"),
    );
    let (before, own_rules) = (laptop.sync(), reader.direct().get("/pushrules/").ok());

    reader.put(&path, json!({ "enabled": false })).ok();
    sidecar.restart();
    assert_eq!(reader.get(&path).ok(), json!({ "enabled": false }));
    assert_eq!(
        reader
            .get("/pushrules/global/override/")
            .ok()
            .find("rule_id", RULE)["enabled"],
        false
    );
    assert_eq!(
        rule_in(&laptop.sync_since(&before)["account_data"]["events"])["enabled"],
        false
    );
    assert_eq!(reader.direct().get("/pushrules/").ok(), own_rules);
    let spam = [chat.spam()];
    pushed(&gateway, "key", &spam[0]);
    assert_eq!(
        [chat.marks(reader, &spam), chat.marks(&bystander, &spam)],
        [[false], [true]]
    );
    assert_eq!(counts(&reader.sync(), room), [1, 1]);
    assert!(reader.get("/notifications").ok().has(&spam[0]));

    reader.put(&path, json!(true)).ok();
    assert_eq!(
        (chat.marks(reader, &spam), counts(&reader.sync(), room)),
        (vec![true], [0, 0])
    );
}

#[test]
fn rules_that_are_read_too_slowly_come_in_a_later_sync_unless_newer_ones_have() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, IMPATIENT);
    for rules_change in [false, true] {
        let chat = Chat::on(&sidecar);
        let reader = &chat.reader;
        let mut since = reader.direct().sync()["next_batch"].text();
        let mut sync = || {
            let reply = reader.get(&format!("/sync?since={since}")).ok();
            since = reply["next_batch"].text();
            reply
        };
        let reads = || tap.mock.seen("/pushrules/ ").len();
        let reads_before = reads();
        tap.set(Trap::After, &["GET", "/pushrules/ "]);
        until("the rules to be asked for", || {
            chat.spam();
            assert!(!sync().has(RULE));
            tap.caught() > 0
        });
        assert!(!sync().has(RULE));
        if rules_change {
            let rule = json!({ "pattern": "newer", "actions": [] });
            reader
                .direct()
                .put("/pushrules/global/content/own", rule)
                .ok();
            until("the newer rules", || sync().has("newer"));
            tap.open();
            chat.owner.say(&chat.room, "later");
            assert!(!sync().has(RULE) && !sync().has(RULE));
        } else {
            tap.open();
            until("the rules", || sync().has(RULE));
        }
        assert_eq!(reads(), reads_before + 1);
    }
}
