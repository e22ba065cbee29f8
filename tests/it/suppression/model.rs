//! Plays random traffic against a real Synapse, and holds what two clients end up showing against a
//! model of what they should.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::*;

const STEPS: usize = 150;

/// A message that the model has sent.
struct Sent {
    id: String,
    /// The thread's root, or "main".
    thread: String,
    /// Whether it is unread, and ought to notify the reader.
    counts: bool,
    is_highlight: bool,
    is_plain: bool,
}

struct Room {
    id: String,
    events: Vec<Sent>,
    is_blocked: bool,
}

/// What a client holds about one room.
#[derive(Clone, Default)]
struct View {
    events: BTreeSet<String>,
    counts: [u64; 2],
}

/// All that a client has stored, as of one token.
#[derive(Clone, Default)]
struct Stored {
    token: Option<String>,
    rooms: BTreeMap<String, View>,
}

struct Client {
    user: User,
    filter: String,
    /// Its state after each sync so far. A reload goes back to any of them.
    history: Vec<Stored>,
}

/// The sums over the main timeline and all threads.
fn counts_in(entry: &Value) -> [u64; 2] {
    let threads = entry["unread_thread_notifications"]
        .as_object()
        .into_iter()
        .flat_map(|it| it.values());
    let holders: Vec<_> = threads.chain([&entry["unread_notifications"]]).collect();
    ["notification_count", "highlight_count"]
        .map(|key| holders.iter().filter_map(|it| it[key].as_u64()).sum())
}

impl Client {
    fn new(user: User, timeline: Value) -> Self {
        let filter = json!({ "room": { "timeline": timeline } });
        let filter =
            user.post(&format!("/user/{}/filter", user.id), filter).ok()["filter_id"].text();
        Self {
            user,
            filter,
            history: vec![Stored::default()],
        }
    }

    fn stored(&self) -> &Stored {
        self.history.last().unwrap()
    }

    /// Syncs until nothing more comes.
    fn catch_up(&mut self) {
        for _ in 0..20 {
            let mut stored = self.stored().clone();
            let since = stored
                .token
                .as_ref()
                .map_or_else(String::new, |token| format!("&since={token}"));
            let sync = self
                .user
                .get(&format!("/sync?filter={}{since}", self.filter))
                .ok();
            let section = |name: &str| sync["rooms"][name].as_object().cloned().unwrap_or_default();
            for (room, entry) in section("join") {
                let view = stored.rooms.entry(room.clone()).or_default();
                view.counts = counts_in(&entry);
                view.events.extend(
                    entry["timeline"]["events"]
                        .list()
                        .iter()
                        .map(|it| it["event_id"].text()),
                );
                if entry["timeline"]["limited"] == true {
                    let from = entry["timeline"]["prev_batch"].text();
                    let gap = self
                        .user
                        .get(&format!(
                            "/rooms/{room}/messages?dir=b&limit=500&from={from}"
                        ))
                        .ok();
                    view.events.extend(
                        gap["chunk"]
                            .list()
                            .iter()
                            .map(|event| event["event_id"].text()),
                    );
                }
            }
            stored
                .rooms
                .retain(|room, _| !section("leave").contains_key(room));
            stored.token = Some(sync["next_batch"].text());
            self.history.push(stored);
            if section("join").is_empty() && section("leave").is_empty() {
                return;
            }
        }
        panic!("the syncs never come to rest");
    }
}

struct Model {
    random: fastrand::Rng,
    sidecar: Sidecar,
    admin: User,
    friend: User,
    spammer: User,
    reader: User,
    rooms: Vec<Room>,
    clients: [Client; 2],
    /// How often a count was below Synapse's, to show that the run has met spam.
    corrections: usize,
}

impl Model {
    fn new(seed: u64, synapse: &Synapse) -> Self {
        let sidecar = Sidecar::start(synapse, "");
        let [friend, spammer, reader] =
            [(); 3].map(|()| synapse.register(&unique("user"), false).via(&sidecar));
        let clients = [
            Client::new(reader.clone(), json!({ "limit": 4 })),
            Client::new(
                reader.new_device(),
                json!({ "limit": 20, "unread_thread_notifications": true }),
            ),
        ];
        let (random, admin) = (fastrand::Rng::with_seed(seed), synapse.root().via(&sidecar));
        let mut model = Self {
            random,
            sidecar,
            admin,
            friend,
            spammer,
            reader,
            rooms: vec![],
            clients,
            corrections: 0,
        };
        model.rooms = vec![model.new_room(), model.new_room()];
        model
    }

    fn new_room(&self) -> Room {
        Room {
            id: self.friend.room_with(&[&self.spammer, &self.reader]),
            events: Vec::new(),
            is_blocked: false,
        }
    }

    /// In a blocked room, only what goes round the sidecar arrives.
    fn acting(&self, user: &User, room: usize) -> User {
        if self.rooms[room].is_blocked {
            user.direct()
        } else {
            user.clone()
        }
    }

    fn any_event(&mut self, room: usize, fits: impl Fn(&Sent) -> bool) -> Option<usize> {
        let events = self.rooms[room].events.iter().enumerate();
        let fitting: Vec<_> = events
            .filter(|(_, event)| fits(event))
            .map(|(index, _)| index)
            .collect();
        self.random
            .choice(&fitting[fitting.len().saturating_sub(6)..])
            .copied()
    }

    fn send(&mut self, room: usize, is_spam: bool) {
        let is_highlight = self.random.bool();
        let addressee = if is_highlight {
            &self.reader
        } else {
            &self.friend
        };
        let mut content = mention(addressee, if is_spam { 20 } else { 0 });
        let (mut thread, mut notifies) = ("main".to_owned(), true);
        let parent = self
            .any_event(room, |event| event.is_plain)
            .map(|index| &self.rooms[room].events[index]);
        let mut is_plain = true;
        match (self.random.u8(..5), parent) {
            (0 | 1, Some(parent)) => {
                thread = if parent.thread == "main" {
                    parent.id.clone()
                } else {
                    parent.thread.clone()
                };
                content["m.relates_to"] = json!({ "rel_type": "m.thread", "event_id": thread });
            }
            (2, Some(parent)) => {
                content["m.new_content"] = text(&unique("edited"));
                content["m.relates_to"] = json!({ "rel_type": "m.replace", "event_id": parent.id });
                (thread, notifies, is_plain) = (parent.thread.clone(), is_highlight, false);
            }
            _ => {}
        }
        let sender = self.acting(if is_spam { &self.spammer } else { &self.friend }, room);
        let id = sender.send(&self.rooms[room].id, content);
        self.rooms[room].events.push(Sent {
            id,
            thread,
            counts: notifies && !is_spam,
            is_highlight,
            is_plain,
        });
    }

    fn read(&mut self, room: usize) {
        let Some(index) = self.any_event(room, |event| event.is_plain) else {
            return;
        };
        let (reader, Room { id, events, .. }) =
            (self.acting(&self.reader, room), &mut self.rooms[room]);
        let thread = (self.random.u8(..4) > 0).then(|| events[index].thread.clone());
        let body = thread
            .as_ref()
            .map_or(json!({}), |thread| json!({ "thread_id": thread }));
        let kind = ["m.read", "m.read.private"][self.random.usize(..2)];
        reader
            .post(
                &format!("/rooms/{id}/receipt/{kind}/{}", events[index].id),
                body,
            )
            .ok();
        for event in &mut events[..=index] {
            event.counts &= thread
                .as_ref()
                .is_some_and(|thread| *thread != event.thread);
        }
    }

    fn redact(&mut self, room: usize) {
        let Some(index) = self.any_event(room, |_| true) else {
            return;
        };
        let (moderator, Room { id, events, .. }) =
            (self.acting(&self.friend, room), &mut self.rooms[room]);
        moderator
            .post(
                &format!("/rooms/{id}/redact/{}", events[index].id),
                json!({}),
            )
            .ok();
        (events[index].counts, events[index].is_plain) = (false, false);
    }

    fn step(&mut self) {
        let (room, client) = (self.random.usize(..2), self.random.usize(..2));
        match self.random.u8(..100) {
            0..20 => self.send(room, false),
            20..42 => self.send(room, true),
            42..52 => self.read(room),
            52..57 => self.redact(room),
            57..63 => {
                self.rooms[room].is_blocked ^= true;
                self.admin
                    .block(&self.rooms[room].id, self.rooms[room].is_blocked);
            }
            63..65 => {
                self.admin.delete_room(&self.rooms[room].id, false);
                self.admin.wait_for_deletion(&self.rooms[room].id);
                self.rooms[room] = self.new_room();
            }
            65..68 => self.sidecar.restart(),
            68..74 => {
                let history = &mut self.clients[client].history;
                history.truncate(
                    self.random
                        .usize(history.len().saturating_sub(12).max(1)..=history.len()),
                );
            }
            74..76 => drop(self.reader.sliding_sync()),
            _ => self.check(client),
        }
    }

    fn check(&mut self, client: usize) {
        self.clients[client].catch_up();
        let (stored, direct) = (self.clients[client].stored(), self.reader.direct().sync());
        assert!(
            stored
                .rooms
                .keys()
                .all(|id| self.rooms.iter().any(|room| room.id == *id)),
            "a deleted room stays"
        );
        for room in self.rooms.iter().filter(|room| !room.is_blocked) {
            let view = stored.rooms.get(&room.id).expect("an open room is missing");
            assert!(
                room.events
                    .iter()
                    .all(|event| view.events.contains(&event.id)),
                "a message is missing"
            );
            let unread = || room.events.iter().filter(|event| event.counts);
            let real = [
                unread().count(),
                unread().filter(|event| event.is_highlight).count(),
            ];
            let given = counts_in(&direct["rooms"]["join"][&room.id]);
            for index in 0..2 {
                let allowed = real[index] as u64..=given[index];
                assert!(
                    allowed.contains(&view.counts[index]),
                    "{:?} is not within {real:?} and {given:?}",
                    view.counts
                );
            }
            self.corrections += usize::from(view.counts != given);
        }
    }
}

/// `ASTROCYTE_TEST_SEEDS=7,8` plays other seeds.
#[test]
fn counts_stay_within_bounds_and_clients_end_with_the_open_rooms_whole() {
    // With its cache, Synapse itself would answer a repeated token with old counts.
    let synapse = Synapse::start(
        json!({ "caches": { "global_factor": 5, "sync_response_cache_duration": 0 } }),
    );
    for seed in std::env::var("ASTROCYTE_TEST_SEEDS")
        .unwrap_or("1,2,3".into())
        .split(',')
    {
        let mut model = Model::new(seed.parse().unwrap(), &synapse);
        for step in 0..STEPS {
            println!("seed {seed}, step {step}");
            model.step();
        }
        for room in &mut model.rooms {
            room.is_blocked = false;
            model.admin.block(&room.id, false);
        }
        model.check(0);
        model.check(1);
        assert!(model.corrections > 0);
    }
}
