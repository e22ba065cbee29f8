//! With whose power a reported event is redacted.

use super::*;

#[test]
fn a_redaction_uses_the_least_power_that_works_or_says_that_there_is_none() {
    let (synapse, admin, moderator) = (&home().synapse, &home().admin, home().user());
    let sidecar = sidecar_for(&moderator);
    let mut browser = Browser::start(&sidecar);
    browser.sign_in(admin);
    let reported = || {
        let incident = Incident::on(home(), &sidecar);
        incident.report("Abuse");
        sidecar.wait_for_jobs();
        incident
    };
    let mut redact = |incident: &Incident| {
        browser.open("/");
        browser.follow(&incident.accused.id);
        browser.submit("Redact for good", json!({}))
    };
    let redactor = |incident: &Incident| {
        assert!(is_redacted(incident));
        let events = synapse.timeline(&incident.room);
        events.find("type", "m.room.redaction")["sender"].text()
    };

    let with_own_power = reported();
    admin.join(&with_own_power.room).ok();
    with_own_power
        .owner
        .set_level(&with_own_power.room, admin, 50);
    redact(&with_own_power);
    assert_eq!(redactor(&with_own_power), admin.id);

    let as_the_sender = reported();
    redact(&as_the_sender);
    assert_eq!(redactor(&as_the_sender), as_the_sender.accused.id);

    // Synapse refuses a locked user's token with 401, which must not end the admin's session.
    let as_the_owner = reported();
    let account = format!("v2/users/{}", as_the_owner.accused.id);
    synapse.admin_put(&account, json!({ "locked": true }));
    redact(&as_the_owner);
    assert_eq!(redactor(&as_the_owner), as_the_owner.owner.id);
    let borrowed = sidecar.run(&["audit", "report.redact_as"]);
    assert_eq!(
        borrowed.find("subject", &as_the_owner.owner.id)["actor"],
        admin.id
    );

    let by_nobody = reported();
    for user in [&by_nobody.accused, &by_nobody.owner] {
        user.leave(&by_nobody.room).ok();
    }
    redact(&by_nobody).says("No account on this server can redact");
    assert!(!is_redacted(&by_nobody));
}
