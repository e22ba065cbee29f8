//! People whose phones are watched, for the tests of who is rung.

use std::sync::LazyLock;

use crate::{
    harness::*,
    push_relay::{pushed, set_pusher},
};

/// Users with a pusher each. Every second one is told nothing but the event's ID and room.
pub struct Crowd {
    pub people: Vec<User>,
    gateway: Mock,
    host: User,
    /// A room that has them all, and no spammer.
    pub lobby: String,
}

/// Thirty-one people behind the shared sidecar. They are dear to set up, so the tests share them.
pub fn crowd() -> &'static Crowd {
    static CROWD: LazyLock<Crowd> = LazyLock::new(|| Crowd::behind(&home().sidecar, 31));
    &CROWD
}

impl Crowd {
    pub fn behind(sidecar: &Sidecar, size: usize) -> Self {
        let gateway = Mock::answering(json!({ "rejected": [] }));
        let people: Vec<_> = (0..size).map(|_| home().user().via(sidecar)).collect();
        let host = home().user().via(sidecar);
        let lobby = host.room_with(&Vec::from_iter(&people));
        for (number, person) in people.iter().enumerate() {
            let format = (number % 2 == 1).then_some("event_id_only");
            set_pusher(person, &gateway, person.localpart(), format);
        }
        Self {
            people,
            gateway,
            host,
            lobby,
        }
    }

    /// For each of these people, the events in a room that have rung them. A pusher sends in order,
    /// so a later message's push shows that no other is still to come.
    pub fn pushes_in(&self, room: &str, people: &[User]) -> Vec<Vec<String>> {
        let last = self.host.say(&self.lobby, &unique("anyone there? "));
        let pushes_of = |person: &User| {
            pushed(&self.gateway, person.localpart(), &last);
            let pushes = self.gateway.seen(&format!("?key={} ", person.localpart()));
            let notifications = pushes.iter().map(|push| push.json()["notification"].take());
            let in_room = notifications.filter(|notification| notification["room_id"] == room);
            in_room
                .map(|notification| notification["event_id"].text())
                .collect()
        };
        people.iter().map(pushes_of).collect()
    }

    /// Whether each of these people has been rung about a room.
    pub fn rung_in(&self, room: &str, people: &[User]) -> Vec<bool> {
        let pushes = self.pushes_in(room, people);
        pushes.iter().map(|events| !events.is_empty()).collect()
    }

    /// Whether each event has rung the first two people, who must agree, and has no marker for them.
    #[track_caller]
    pub fn rang(&self, room: &str, events: &[String]) -> Vec<bool> {
        for event in events {
            home().synapse.wait_for(room, event);
        }
        let pushes = self.pushes_in(room, &self.people[..2]);
        let has_rung = |event: &String| {
            let shown = self.people[0]
                .get(&format!("/rooms/{room}/event/{event}"))
                .ok();
            let has_rung = shown["unsigned"][MARKER] != false;
            assert_eq!(
                [0, 1].map(|phone| pushes[phone].contains(event)),
                [has_rung; 2],
                "{shown}"
            );
            has_rung
        };
        events.iter().map(has_rung).collect()
    }

    /// A public room of the host's, with the first two people in it.
    pub fn room(&self) -> String {
        self.host.room_with(&[&self.people[0], &self.people[1]])
    }
}

/// Joins a room of the home server's, from there or from another server.
pub fn join(user: &User, room: &str) {
    let path = format!("/join/{room}?server_name={}", home().synapse.name);
    user.post(&path, json!({})).ok();
}

/// So many that ring, and then the rest that do not.
pub fn first(ringing: usize, of: usize) -> Vec<bool> {
    (0..of).map(|number| number < ringing).collect()
}

/// A new user of the test appservice's.
pub fn bridged_user() -> User {
    let bridge = home().sidecar.nobody().with_token("bridge");
    let request = json!({ "type": "m.login.application_service", "username": unique("bridged") });
    bridge.logged_in(&bridge.post("/register", request).ok())
}

/// Whether the user's sync shows their invite with the marker.
#[track_caller]
pub fn is_invite_marked(user: &User, room: &str) -> bool {
    let sync = user.sync();
    let state = sync["rooms"]["invite"][room]["invite_state"]["events"].list();
    let invite = state.last().expect("the invite is delivered");
    assert_eq!(invite["state_key"], user.id);
    invite["unsigned"][MARKER] == false
}
