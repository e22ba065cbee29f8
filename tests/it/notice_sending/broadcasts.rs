//! Cancelling a broadcast, and releasing notices together or by a timer.

use super::{joined, send};
use crate::harness::*;

#[test]
fn a_broadcast_is_cancelled_and_released_as_a_whole() {
    let tap = Tap::before(&home().synapse);
    let sidecar = tap.sidecar(&home().synapse, "");
    let users = home().users::<6>().map(|user| user.via(&sidecar));
    let other = send(&sidecar, &users[5], &[]);
    let mut arguments = vec!["notice", "send", "-m", "Oops", "--json"];
    arguments.extend(users.iter().flat_map(|user| ["--to", &user.id]));
    tap.set(Trap::Before, &["createRoom"]);
    let output = std::thread::scope(|scope| {
        let sending = scope.spawn(|| sidecar.command(&arguments).output().unwrap());
        tap.wait_until_caught(4);
        let id = sidecar
            .run(&["notice", "broadcasts"])
            .find("state", "running")["id"]
            .text();
        sidecar.run(&["notice", "cancel", &id]);
        tap.open();
        sending.join().unwrap()
    });
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    let statuses: Vec<_> = results
        .list()
        .iter()
        .map(|row| row["status"].text())
        .collect();
    assert_eq!(
        statuses,
        [&["delivered"; 4][..], &["cancelled"; 2]].concat()
    );
    assert!(output.status.code() == Some(1) && joined(&users[4]).is_empty());
    assert!(fail(&mut sidecar.command(&arguments)).contains("was cancelled"));

    users[0]
        .leave(&results[0]["room_id"].text())
        .refused(403, CANNOT_LEAVE);
    sidecar.run(&[
        "notice",
        "release",
        "--broadcast",
        &results[0]["broadcast"].text(),
    ]);
    for user in &users[..4] {
        user.leave(&joined(user)[0]).ok();
    }
    users[5]
        .leave(&other["room_id"].text())
        .refused(403, CANNOT_LEAVE);
    for (arguments, word) in [
        (
            &["notice", "cancel", &other["broadcast"].text()][..],
            "has finished",
        ),
        (&["notice", "cancel", "report-1"], "no broadcast"),
        (
            &["notice", "release", "--broadcast", "broadcast-x"],
            "no broadcast",
        ),
        (&["notice", "release"], "required"),
    ] {
        assert!(
            fail(&mut sidecar.command(arguments)).contains(word),
            "{arguments:?}"
        );
    }
}

#[test]
fn a_notice_releases_itself_when_its_time_has_come() {
    let (server, user) = (home(), home().user());
    let [later, soon] = ["1h", "1s"]
        .map(|time| send(&server.sidecar, &user, &["--release-after", time])["room_id"].text());
    until("the release", || {
        server.synapse.content(&soon, LEAVE_RULES)["leave_rule"] == "allow"
    });
    user.leave(&soon).ok();
    user.leave(&later).refused(403, CANNOT_LEAVE);
}
