//! A store that does not answer holds up no sync, and what was noted meanwhile is stored later.

use super::tokens::sync_until;
use crate::harness::*;

#[test]
fn devices_in_a_blocked_room_do_not_queue_behind_a_slow_store() {
    let (server, url) = (home(), Postgres::shared().database());
    let sidecar = server.another(&format!("[store]\nurl = '{url}'"));
    let (user, admin) = (server.user().via(&sidecar), server.admin.via(&sidecar));
    let room = user.room_with(&[]);
    let devices = [(); 6].map(|()| user.new_device());
    let before = devices.each_ref().map(User::sync);
    user.say(&room, "missed");
    admin.block(&room, true);

    // Each write of what a device has missed waits for a row in `gate`, or for its own timeout.
    let trap = "CREATE TABLE gate (open INT);
        CREATE FUNCTION wait_at_gate() RETURNS trigger AS $$ BEGIN
            FOR turn IN 1..1200 LOOP
                EXIT WHEN EXISTS (SELECT FROM gate);
                PERFORM pg_sleep(0.05);
            END LOOP;
            RETURN NEW;
        END $$ LANGUAGE plpgsql;
        CREATE TRIGGER slow BEFORE INSERT OR UPDATE ON records FOR EACH ROW
            WHEN (NEW.kind = 'sync_debt') EXECUTE FUNCTION wait_at_gate()";
    assert!(execute(&url, trap));
    let during = in_parallel(devices.iter().zip(&before), |(device, since)| {
        device.sync_since(since)
    });
    assert!(during.iter().all(|sync| !sync.has(&room)));
    // Syncs that had queued would each have ended with a write that was given up.
    assert!(execute(&url, "INSERT INTO gate VALUES (1)"));
    assert!(
        !sidecar.log().contains("the store is unavailable"),
        "{}",
        sidecar.log()
    );
    let count = "SELECT coalesce(sum(jsonb_array_length(value::jsonb)), 0)::text FROM records WHERE kind = 'sync_debt'";
    until("all to be stored", || select(&url, count) == "6");
    sidecar.restart();
    admin.block(&room, false);
    for (device, since) in devices.iter().zip(&during) {
        sync_until(device, since, |sync| sync.has("missed"));
    }
}
