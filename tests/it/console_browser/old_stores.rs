//! What earlier releases stored shows in the console's lists.

use super::*;

#[test]
fn an_earlier_releases_open_reports_and_unanswered_appeals_are_in_the_inbox() {
    let [waiting, replied_to] = home().users();
    let admin = &home().admin;
    let mut sql = include_str!("../../fixtures/format-1.sql").to_owned();
    sql += "DELETE FROM records WHERE kind NOT IN ('report', 'notice_room'); DELETE FROM jobs;";
    // Format 1 stored no answers at all, and format 2 no replies to them.
    for (user, answered_at) in [(&waiting, None), (&replied_to, Some(2))] {
        let room = home().notice_to(user);
        user.join(&room).ok();
        user.direct().say(&room, "I appeal.");
        if answered_at.is_some() {
            admin.direct().say(&room, "It stands.");
        }
        let record = json!({ "genuine": true, "sender": admin.id, "recipient": user.id, "created_at": 1, "answered_at": answered_at });
        sql += &format!("INSERT INTO records VALUES ('notice_room', '{room}', '{record}', 1);");
    }

    let sqlite = format!("sqlite://{}/old.db", folder("store").display());
    let postgres = Postgres::shared().database();
    assert!(execute(&format!("{sqlite}?mode=rwc"), &sql) && execute(&postgres, &sql));
    for store in [sqlite, postgres] {
        let sidecar = home().another(&format!("[store]\nurl = '{store}'\n{CONSOLE_ON}"));
        let mut browser = Browser::start(&sidecar);
        browser.sign_in(admin).says("@spammer:x");
        until("the notices to be read from Synapse", || {
            let inbox = browser.open("/").0;
            inbox.contains(&waiting.id) && !inbox.contains(&replied_to.id)
        });
        browser.open("/notices").says(&replied_to.id).lacks("forge");
        browser.open("/audit?q=room.block").says("!blocked:x");
    }
}
