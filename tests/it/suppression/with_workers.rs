//! The detectors and an undo on a Synapse whose worker lags behind.

use std::time::Duration;

use super::{counts, crowd::is_invite_marked};
use crate::{
    harness::*,
    push_relay::{pushed, set_pusher},
};

#[test]
fn a_flood_and_a_wave_are_silent_an_admin_rings_and_an_undo_restores_the_count() {
    let sidecar = workers().sidecar(&format!(
        "[suppression]\nmax_invites = 1\nmax_new_accounts_per_link = 1\n{RELAY}"
    ));
    let admin = workers().synapse.root().via(&sidecar);
    let [spammer, accomplice, other, reader] = workers().users(&sidecar);
    let gateway = Mock::answering(json!({ "rejected": [] }));
    let lobby = &admin.room_with(&[&reader]);
    set_pusher(&reader, &gateway, "phone", Some("event_id_only"));

    workers().set_lag(Duration::from_millis(150));
    let invites = json!({ "invite": [other.id, reader.id] });
    let [flood, team] = [&spammer, &admin].map(|sender| sender.create_room(invites.clone()));
    let [first, copy] = [&spammer, &accomplice].map(|sender| {
        sender.join(lobby).ok();
        sender.say(lobby, "Free coins at spam.example")
    });
    let last = admin.say(lobby, "Welcome");
    let rung = pushed(&gateway, "phone", &last);
    assert!(rung.contains(&first) && !rung.contains(&copy));
    let has_rung = |room: &String| gateway.seen("").iter().any(|push| push.json().has(room));
    assert_eq!([&flood, &team].map(has_rung), [false, true]);

    let sync = eventually("the last message", || {
        Some(reader.sync()).filter(|sync| sync.has(&last) && sync.has(&team))
    });
    assert!(is_invite_marked(&reader, &flood) && !is_invite_marked(&reader, &team));
    assert_eq!(counts(&sync, lobby), [2, 0]);
    sidecar.run(&["suppression", "undo", &copy]);
    assert_eq!(counts(&reader.sync_since(&sync), lobby), [3, 0]);
    workers().set_lag(Duration::ZERO);
}
