//! One case from the report to its outcome, as the users of matrix-js-sdk see it.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use super::*;

/// A running `js_user.mjs`.
struct SdkUser {
    process: Child,
    replies: BufReader<ChildStdout>,
}

impl SdkUser {
    fn start(user: &User) -> Self {
        let installed = install("node", "node", "");
        let mut process = Command::new(installed.join("node"))
            .arg(format!("{ROOT}/tests/support/js_user.mjs"))
            .arg(&installed)
            .args([&user.base, &user.id, &user.token])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        Self { process, replies }
    }

    fn attempt(&mut self, action: &[&str]) -> Value {
        writeln!(self.process.stdin.as_mut().unwrap(), "{}", json!(action)).unwrap();
        let mut reply = String::new();
        self.replies.read_line(&mut reply).unwrap();
        reply.parse().unwrap()
    }

    #[track_caller]
    fn does(&mut self, action: &[&str]) -> Value {
        let mut reply = self.attempt(action);
        assert!(reply["error"].is_null(), "{action:?}: {reply}");
        reply["result"].take()
    }
}

impl Drop for SdkUser {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
pub fn a_case_goes_from_a_report_through_an_appeal_to_the_reporter_being_told() {
    let (server, staff) = (home(), home().user());
    let sidecar = server.another(&moderated_by(&[&staff], "[notices]\nappeals = true"));
    let incident = Incident::on(server, &sidecar);
    let (chat, accused_id) = (&incident.room, &incident.accused.id);
    let [mut reporter, mut accused, mut moderator] =
        [&incident.reporter, &incident.accused, &staff.via(&sidecar)].map(SdkUser::start);

    let message = reporter.does(&["read", chat, "offensive"])["event_id"].text();
    reporter.does(&["report", chat, &message, "This is abuse."]);
    let report = reporter.does(&["enter", REPORT_TYPE])["room_id"].text();
    reporter.does(&["read", &report, "Thank you"]);
    let seen = moderator.does(&["enter", REPORT_TYPE]);
    assert!(
        seen["room_id"] == report && seen["name"].has(accused_id),
        "{seen}"
    );
    assert!(sidecar.run(&["report", "show", &report])["evidence"].has("offensive"));

    let suspension = format!("/_matrix/client/v1/admin/suspend/{accused_id}");
    server
        .admin
        .via(&sidecar)
        .put(&suspension, json!({ "suspended": true }))
        .ok();
    assert_eq!(
        accused.attempt(&["say", chat, "more"])["error"],
        "M_USER_SUSPENDED"
    );
    sidecar.run(&[
        "notice",
        "send",
        "--to",
        accused_id,
        "--replyable",
        "-m",
        "You are suspended.",
    ]);
    let notice = accused.does(&["enter", NOTICE_TYPE])["room_id"].text();
    accused.does(&["read", &notice, "You are suspended."]);
    assert_eq!(accused.attempt(&["leave", &notice])["error"], CANNOT_LEAVE);

    accused.does(&["say", &notice, "I appeal."]);
    assert!(sidecar.run(&["notice", "show", &notice]).has("I appeal."));
    sidecar.run(&["notice", "reply", &notice, "-m", "The suspension stands."]);
    accused.does(&["read", &notice, "The suspension stands."]);
    sidecar.run(&["notice", "release", &notice]);
    accused.does(&["leave", &notice]);
    assert_eq!(
        server.synapse.membership(&notice, &incident.accused),
        "leave"
    );
    assert!(server.synapse.account_is(&incident.accused, "suspended"));
    assert!(
        server
            .synapse
            .membership(&report, &incident.accused)
            .is_null()
    );

    sidecar.run(&[
        "report",
        "resolve",
        &report,
        "-m",
        "The account is suspended.",
    ]);
    let outcome = reporter.does(&["read", &report, "The account is suspended."]);
    assert!(
        outcome["sender"] == sidecar.service.id && outcome["notifies"] == true,
        "{outcome}"
    );
}
