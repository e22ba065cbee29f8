//! The hourly tidying, which also runs at each start.

use super::{Incident, change_store, moderated_by};
use crate::{console::closing::CLOSED_LONG_AGO, harness::*};

#[test]
fn evidence_expires_and_rooms_are_cleared_although_other_steps_of_the_tidying_fail() {
    let (server, moderator) = (home(), home().user());
    let sidecar = server.another(&moderated_by(&[&moderator], ""));
    let incidents = [(); 2].map(|()| Incident::on(server, &sidecar));
    for incident in &incidents {
        incident.report("spam");
    }
    sidecar.wait_for_jobs();
    let reports = sidecar.run(&["report", "list"]);
    let [closed, open] = incidents
        .each_ref()
        .map(|it| reports.find("entity", &it.event));
    sidecar.run(&["report", "dismiss", &closed["id"].text()]);

    // A feature before reports fails, as does one of reports' own steps, and one report is damaged.
    let sql = format!(
        "{CLOSED_LONG_AGO};
        UPDATE records SET updated_at = 1 WHERE kind = 'report_quota' OR kind = 'report_evidence' AND key = '{}';
        INSERT INTO records VALUES ('sync_debt', '@old:x', '[]', 1), ('report', 'a', 'damaged', 1);
        CREATE TRIGGER refuse BEFORE DELETE ON records WHEN OLD.kind IN ('sync_debt', 'report_quota')
            BEGIN SELECT RAISE(ABORT, 'refused'); END",
        closed["id"].text()
    );
    change_store(&sidecar, &sql);
    let membership = |report: &Value, incident: &Incident| {
        server
            .synapse
            .membership(&report["room_id"].text(), &incident.reporter)
    };
    until("the closed report's room to be emptied", || {
        membership(closed, &incidents[0]) == "leave"
    });
    until("both failures to be logged", || {
        sidecar.log().matches("old records stay").count() == 2
    });
    let evidence =
        |report: &Value| sidecar.run(&["report", "show", &report["id"].text()])["evidence"].clone();
    assert!(evidence(closed).is_null() && evidence(open).has("offensive"));
    assert_eq!(membership(open, &incidents[1]), "join");
}
