//! A console with one of everything in it, and the route table.

use super::browser::{Browser, Page, form};
use crate::{
    harness::*,
    reports::{Incident, moderated_by},
};

/// A row of the table in the console's source.
#[derive(Debug, PartialEq)]
pub struct Route {
    pub method: String,
    pub path: String,
    pub role: String,
}

/// Every route that the console has, read from its source.
pub fn routes() -> Vec<Route> {
    let source = include_str!("../../../src/console/routes.rs");
    let table = source.split_once("static ROUTES").unwrap().1;
    let row = |row: &str| {
        let before_handler = row.split_once("(|").unwrap().0;
        Route {
            method: row.split('(').next().unwrap().to_uppercase(),
            path: row.split('"').nth(1).unwrap().to_owned(),
            role: before_handler.rsplit(' ').next().unwrap().to_lowercase(),
        }
    };
    table.split("Route::").skip(1).map(row).collect()
}

pub fn with_console(moderator: &User, more: &str) -> String {
    format!("{CONSOLE_ON}\n{}", moderated_by(&[moderator], more))
}

pub fn upload(user: &User, content_type: &str, file: &[u8]) -> String {
    let request = user.request("POST", "/_matrix/media/v3/upload");
    let request = request.header("content-type", content_type);
    Answer::of(request.body(file.to_vec()).send().unwrap()).ok()["content_uri"].text()
}

/// Reports an event, and returns the report's ID.
pub fn report(sidecar: &Sidecar, incident: &Incident, reason: &str) -> String {
    incident.report(reason);
    sidecar.wait_for_jobs();
    let reports = sidecar.run(&["report", "list"]);
    reports.find("entity", &incident.event)["id"].text()
}

/// Makes a list that bans a room, and has a rule that is too broad to apply. Returns its room.
fn policy_list(banned_room: &str, reason: &str) -> String {
    let keeper = home().user().direct();
    let list = keeper.room_with(&[]);
    for (kind, entity) in [("room", banned_room), ("user", "@*:*")] {
        let rule = json!({ "entity": entity, "recommendation": "m.ban", "reason": reason });
        keeper
            .set_state(&list, &format!("m.policy.rule.{kind}"), rule)
            .ok();
    }
    list
}

pub struct Scene {
    pub sidecar: Sidecar,
    pub admin: User,
    /// In `reports.moderators`, and with the power to redact in the incident's room.
    pub moderator: User,
    /// In `notices.staff`.
    pub staff: User,
    pub incident: Incident,
    pub report: String,
    /// A notice to the accused, who has answered it.
    pub notice: String,
    pub broadcast: String,
    pub deleted_room: String,
    /// An event of the accused's that has been silenced.
    pub spam: String,
    /// A policy list, whose block of `listed_room` waits for an admin.
    pub list: String,
    pub listed_room: String,
    waiting_digest: String,
    /// What users have written wherever they can.
    pub text: String,
}

impl Scene {
    pub fn with_text(text: &str) -> Self {
        let server = home();
        let [moderator, staff] = server.users();
        let notices = format!("[notices]\nappeals = true\nstaff = ['{}']", staff.id);
        let listed_room = staff.room_with(&[]);
        let list = policy_list(&listed_room, text);
        let policy = format!(
            "[policy]\nmax_blocks_per_day = 0\n[[policy.lists]]\nroom = '{list}'\nblock_rooms = true"
        );
        let sidecar = server.another(&with_console(&moderator, &format!("{notices}\n{policy}")));
        let admin = server.synapse.register(&unique("admin"), true);

        let mut incident = Incident::on(server, &sidecar);
        let (owner, room) = (&incident.owner, &incident.room);
        moderator.join(room).ok();
        owner.set_level(room, &moderator, 50);
        for (kind, content) in [
            ("m.room.name", json!({ "name": text })),
            ("m.room.topic", json!({ "topic": text })),
            (
                "m.room.history_visibility",
                json!({ "history_visibility": "shared" }),
            ),
            ("m.room.join_rules", json!({ "join_rule": text })),
        ] {
            owner.set_state(room, kind, content).ok();
        }
        let file = upload(&incident.accused, "image/gif", b"GIF89a");
        let content = json!({ "msgtype": "m.image", "body": text, "formatted_body": text, "url": file, text: text });
        incident.event = incident.accused.send(room, content);
        let report = report(&sidecar, &incident, text);

        let to = &incident.accused.id;
        let sent = sidecar.run(&[
            "notice",
            "send",
            "--to",
            to,
            "--replyable",
            "--name",
            text,
            "-m",
            text,
        ]);
        let (notice, broadcast) = (sent[0]["room_id"].text(), sent[0]["broadcast"].text());
        incident.accused.say(&notice, text);

        let [blocked_room, deleted_room] = [(); 2].map(|()| owner.room_with(&[]));
        let body = json!({ "blocked": true, "reason": text });
        let admin = admin.via(&sidecar);
        admin
            .room_admin("PUT", &blocked_room, "/blocked", body)
            .ok();
        admin.delete_room(&deleted_room, false);
        let spam = incident.accused.send(room, mention(&incident.reporter, 30));
        let waiting_digest = eventually("a list's block to wait", || {
            let status = &sidecar.run(&["policy", "list"])[0];
            (status["waiting_count"] == 1).then(|| status["waiting_digest"].text())
        });
        sidecar.wait_for_jobs();
        Self {
            sidecar,
            admin,
            moderator,
            staff,
            incident,
            report,
            notice,
            broadcast,
            deleted_room,
            spam,
            list,
            listed_room,
            waiting_digest,
            text: text.to_owned(),
        }
    }

    /// Fields with which the route works.
    pub fn fields(&self, route: &Route) -> Vec<(&str, &str)> {
        let path = route.path.as_str();
        let mut fields: Vec<(&str, &str)> = match path.split('/').nth(1).unwrap() {
            "report" => vec![("id", &self.report), ("show", "1"), ("media", "1")],
            "notice" => vec![("room", &self.notice)],
            "broadcast" => vec![("id", &self.broadcast)],
            "room" if path == "/room/deletion" => vec![("room", &self.deleted_room)],
            "room" => vec![("room", &self.incident.room)],
            "spam" if path == "/spam/rules" => vec![("list", &self.list)],
            "spam" if route.method == "POST" => vec![
                ("event", &self.spam),
                ("sender", &self.incident.accused.id),
                ("list", &self.list),
                ("seen", &self.waiting_digest),
            ],
            _ => Vec::new(),
        };
        if route.method == "POST" {
            fields.extend([
                ("message", self.text.as_str()),
                ("reason", &self.text),
                ("name", &self.text),
                ("recipients", &self.incident.accused.id),
                ("decision", "resolved"),
                ("confirm", "delete"),
                ("once", "once"),
                ("on", "1"),
            ]);
        }
        fields
    }

    pub fn visit(&self, browser: &Browser, route: &Route) -> Page {
        let fields = self.fields(route);
        match route.method.as_str() {
            "GET" => browser.get(&format!("{}?{}", route.path, form(&fields))),
            _ => browser.post(&route.path, &fields),
        }
    }

    pub fn audit(&self) -> Value {
        self.sidecar.run(&["audit", "--limit", "1000"])
    }
}
