//! What `astrocyte doctor` checks for policy lists.

use super::{ListStatus, Policy};
use crate::diagnosis::{
    Diagnosis,
    Finding::{self, Failure, Good, Warning},
};

const CHECK: &str = "policy lists";

fn finding(status: &ListStatus) -> Finding {
    let list = &status.list;
    let access = "check `policy.lists.room`, and that the list's server is up; a room ID may need `via`, and a private list must invite the service account";
    match (&status.problem, status.read_at) {
        (Some(problem), None) => Failure(format!("{list} has never been read: {problem}"), access),
        (Some(problem), Some(_)) => Warning(
            format!("{list} may be out of date: {problem}"),
            "its stored rules stay in force; ask its keepers if this lasts",
        ),
        (None, None) => Warning(
            format!("{list} has not been read yet"),
            "start or reload the server, and run this again; a first join can take minutes",
        ),
        _ if status.paused => Warning(
            format!("{list} is paused"),
            "run `astrocyte policy resume`, or remove it from the configuration",
        ),
        _ if status.waiting_ban_count > 0 && !status.observe => Warning(
            format!(
                "{} bans from {list} on this server's users are waiting",
                status.waiting_ban_count
            ),
            "see them with `astrocyte policy list`, and then run `astrocyte policy confirm` or `astrocyte policy pause`",
        ),
        _ if status.waiting_count > 0 => Warning(
            format!("{} blocks from {list} are waiting", status.waiting_count),
            "see them with `astrocyte policy list`, and allow them with `astrocyte policy confirm`",
        ),
        _ if status.set_aside_count > 0 => Warning(
            format!("{} rules of {list} are set aside", status.set_aside_count),
            "see them with `astrocyte policy list`, and tell the list's keepers",
        ),
        _ => {
            let rules = status.user_rules + status.server_rules + status.room_rules;
            Good(format!("{list} is followed, and has {rules} rules"))
        }
    }
}

impl Policy {
    /// Adds what the server has stored about each configured list.
    pub(super) async fn check_lists(&self, diagnosis: &mut Diagnosis) {
        match self.lists(0).await {
            Ok(lists) => {
                for status in &lists {
                    diagnosis.add(CHECK, finding(status));
                }
            }
            Err(error) => diagnosis.add(CHECK, Warning(error.to_string(), "run this again")),
        }
    }
}
