//! The busiest minutes of a generated, honest day, sent through the binary to a real Synapse.
//!
//! The detectors look back one minute. A restart empties their windows, and so stands for the quiet
//! time between two such minutes.

use super::{counts, without_mentions};
use crate::{
    harness::*,
    push_relay::{pushed, set_pusher},
};

const MINUTES: usize = 3;
const WORDS: &str = "the we will mark may main test build release is not on for with that this works \
    fails again today please review branch value index error thanks why how hope grace bill max page";
/// Some people are called by ordinary words.
const NAMES: [&str; 8] = [
    "Will", "Mark", "May", "Hope", "Grace", "Bill", "Max", "Page",
];

struct Day {
    random: fastrand::Rng,
    room: String,
    admin: User,
    people: Vec<User>,
    bot: User,
    /// The alert bot's direct chats.
    on_call: Vec<String>,
}

impl Day {
    fn person(&mut self) -> User {
        self.people[self.random.usize(..self.people.len())].clone()
    }

    fn sentence(&mut self, most: usize) -> String {
        let words: Vec<_> = WORDS.split_whitespace().collect();
        let chosen =
            (0..self.random.usize(3..most)).map(|_| words[self.random.usize(..words.len())]);
        chosen.collect::<Vec<_>>().join(" ")
    }

    fn send_event(&self, sender: &User, event_type: &str, content: Value) -> String {
        let path = format!("/rooms/{}/send/{event_type}/{}", self.room, unique("t"));
        sender.put(&path, content).ok()["event_id"].text()
    }

    fn chat(&mut self) {
        for _ in 0..15 {
            let (sender, other) = (self.person(), self.person());
            let ids = self.people.iter().map(User::localpart);
            let content = match self.random.u8(..6) {
                0 => text(["+1", "lol", "thanks"][self.random.usize(..3)]),
                1 => {
                    json!({ "msgtype": "m.text", "body": "look", "m.mentions": { "user_ids": [other.id] } })
                }
                2 => without_mentions(
                    &ids.map(|id| format!("{id}@example.org, "))
                        .collect::<String>(),
                ),
                3 => without_mentions(
                    &ids.map(|id| format!("let {id} = lookup(table, other);\n"))
                        .collect::<String>(),
                ),
                _ => without_mentions(&self.sentence(120)),
            };
            sender.send(&self.room, content);
        }
    }

    fn answers(&mut self) {
        let helper = self.person();
        for _ in 0..7 {
            let sentence = self.sentence(10);
            let question = self.person().say(&self.room, &sentence);
            let relation = match self.random.bool() {
                true => json!({ "m.in_reply_to": { "event_id": question } }),
                false => json!({ "rel_type": "m.thread", "event_id": question }),
            };
            helper.send(
                &self.room,
                json!({ "msgtype": "m.text", "body": "yes", "m.relates_to": relation }),
            );
        }
    }

    fn alerts(&mut self) {
        for (host, chat) in self.on_call.iter().enumerate() {
            self.bot.say(chat, "Database is down");
            let html = format!("<b>FIRING</b> db{host}");
            let alert = json!({ "msgtype": "m.text", "body": "", "format": "org.matrix.custom.html", "formatted_body": html });
            let relation =
                json!({ "rel_type": "m.replace", "event_id": self.bot.send(&self.room, alert) });
            let edit = json!({ "msgtype": "m.text", "body": "* resolved", "m.new_content": text("resolved"), "m.relates_to": relation });
            self.bot.send(&self.room, edit);
        }
    }

    /// One account speaks for the people on another network.
    fn bridge(&mut self) {
        for (number, name) in NAMES.into_iter().enumerate() {
            let mut content = text("Happy birthday");
            content["com.beeper.per_message_profile"] =
                json!({ "id": number, "displayname": name });
            self.bot.send(&self.room, content);
        }
    }

    fn poll(&mut self) {
        let (kind, author) = ("org.matrix.msc3381.poll.start", self.person());
        let start = json!({ "body": "Poll", kind: { "question": { "body": self.sentence(8) } } });
        let vote = json!({ "m.relates_to": { "rel_type": "m.reference", "event_id": self.send_event(&author, kind, start) } });
        for voter in &self.people[..7] {
            self.send_event(voter, "org.matrix.msc3381.poll.response", vote.clone());
        }
    }

    fn media(&mut self) {
        let sender = self.person();
        for _ in 0..7 {
            let image =
                json!({ "msgtype": "m.image", "body": "image.png", "url": unique("mxc://x/") });
            sender.send(&self.room, image);
        }
        self.send_event(
            &sender,
            "m.sticker",
            json!({ "body": "cat", "url": "mxc://x/cat", "info": {} }),
        );
    }

    /// A member starts a room with colleagues, and brings in a few people from outside.
    fn project(&mut self) {
        let founder = self.person();
        let guests = home().users::<3>();
        let team = self.people[..14]
            .iter()
            .chain(&guests)
            .filter(|person| person.id != founder.id);
        founder.create_room(json!({ "invite": team.map(|person| &person.id).collect::<Vec<_>>() }));
    }

    /// People join, say hello in much the same words, and are shown round.
    fn newcomers(&mut self) {
        for user in home().users::<6>() {
            let user = user.at(&self.admin.base);
            user.join(&self.room).ok();
            user.say(&self.room, "Hello everyone!");
            user.say(
                &self.room,
                &format!("my code is at https://git.example/{}", user.localpart()),
            );
        }
        for member in &self.people[..7] {
            member.say(&self.room, "Welcome! Please read https://example.org/rules");
        }
    }

    fn announcement(&mut self) {
        let everyone: Vec<_> = self
            .people
            .iter()
            .map(|person| person.id.as_str())
            .collect();
        let mut content = without_mentions(&format!("@room {}", everyone.join(" ")));
        self.admin.send(&self.room, content.clone());
        content["m.mentions"] = json!({ "room": true, "user_ids": everyone });
        self.admin.send(&self.room, content);
    }
}

#[test]
fn nothing_in_it_is_silenced_at_the_defaults() {
    let (sidecar, gateway) = (
        home().another(RELAY),
        Mock::answering(json!({ "rejected": [] })),
    );
    let [admin, bot] = home().users().map(|user| user.via(&sidecar));
    let people = Vec::from(home().users::<24>().map(|user| user.via(&sidecar)));
    for (person, name) in people.iter().zip(NAMES) {
        person
            .put(
                &format!("/profile/{}/displayname", person.id),
                json!({ "displayname": name }),
            )
            .ok();
    }
    // They have been members since before the sidecar was started.
    let members: Vec<_> = people.iter().chain([&bot]).map(User::direct).collect();
    let room = admin.room_with(&Vec::from_iter(&members));
    let on_call = people[..7]
        .iter()
        .map(|person| bot.room_with(&[person]))
        .collect();
    let (reader, spammer) = (people[6].clone(), people[23].clone());
    set_pusher(&reader, &gateway, "relayed", None);
    set_pusher(&reader.direct(), &gateway, "direct", None);

    let mut day = Day {
        random: fastrand::Rng::with_seed(4184),
        room: room.clone(),
        admin,
        people,
        bot,
        on_call,
    };
    let mut scenes = [
        Day::chat,
        Day::answers,
        Day::alerts,
        Day::bridge,
        Day::poll,
        Day::media,
        Day::project,
        Day::newcomers,
        Day::announcement,
    ];
    for minute in 0..MINUTES {
        if minute > 0 {
            sidecar.restart();
        }
        day.random.shuffle(&mut scenes);
        for scene in scenes {
            scene(&mut day);
        }
        let last = day.admin.say(&room, &unique("end of a minute"));
        assert_eq!(
            pushed(&gateway, "relayed", &last),
            pushed(&gateway, "direct", &last)
        );
        assert_eq!(
            counts(&reader.sync(), &room),
            counts(&reader.direct().sync(), &room)
        );
        for detector in [
            "mentions",
            "spread_mentions",
            "repeats",
            "invite_flood",
            "new_accounts",
            "room_mentions",
            "marked",
            "lookup_failed",
        ] {
            assert_eq!(
                sidecar.metric(&format!("decision=\"{detector}\"")),
                0.0,
                "{detector}"
            );
        }
    }
    let everyone: Vec<_> = day.people.iter().map(User::localpart).collect();
    let spam = spammer.send(&room, without_mentions(&everyone.join(" ")));
    assert!(is_marked(timeline(&reader.sync(), &room), &spam));
}
