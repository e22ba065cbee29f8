//! A generated day of busy, honest conversation, run through the real detectors on a made-up clock.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use super::Settings;
use super::{
    detect::{Reason, detect},
    fingerprint::content_fingerprint,
    link_text::LinkText,
    member_names::MemberNames,
    mentions,
    windows::{EventSummary, Include, Windows, hash_users},
};
use crate::json::Json;

const WORDS: &str = "the a we will mark may main test build release is not on for with that this it works fails again \
    today tomorrow please review branch value index error thanks sure why how hope grace bill max page read";
const SHORT: [&str; 8] = [
    "+1",
    "lol",
    "ok",
    "thanks",
    "👍",
    "yes",
    "same",
    "good morning",
];

struct Room {
    /// Each member's ID and display name. Some are ordinary words.
    members: Vec<(String, String)>,
    random: fastrand::Rng,
}

impl Room {
    fn new() -> Self {
        let wordy = [
            "will", "mark", "may", "hope", "grace", "bill", "max", "page",
        ]
        .map(str::to_owned)
        .into_iter();
        let names = wordy.chain((0..400).map(|index| format!("person{index}")));
        Self {
            members: names
                .map(|name| (format!("@{name}:example.org"), name.to_uppercase()))
                .collect(),
            random: fastrand::Rng::with_seed(4184),
        }
    }

    fn someone(&mut self) -> (String, String) {
        self.members[self.random.usize(..self.members.len())].clone()
    }

    fn sentence(&mut self, most: usize) -> String {
        let words: Vec<_> = WORDS.split_whitespace().collect();
        (0..self.random.usize(3..most))
            .map(|_| words[self.random.usize(..words.len())])
            .collect::<Vec<_>>()
            .join(" ")
    }

    fn lines(&mut self, count: usize, line: impl Fn(&str, &str) -> String) -> String {
        (0..count)
            .map(|_| line(&self.someone().0, &self.sentence(8)))
            .collect()
    }

    fn message(&mut self) -> Value {
        let localpart = |id: &str| id[1..].split(':').next().unwrap_or_default().to_owned();
        let (kind, mut mentioned) = (self.random.u8(..100), Vec::new());
        let body = match kind {
            0..20 => SHORT[self.random.usize(..SHORT.len())].to_owned(),
            20..40 => {
                mentioned = (0..if kind == 20 {
                    12
                } else {
                    self.random.usize(1..4)
                })
                    .map(|_| self.someone())
                    .collect();
                format!(
                    "{}: {}",
                    mentioned
                        .iter()
                        .map(|(_, name)| &**name)
                        .collect::<Vec<_>>()
                        .join(", "),
                    self.sentence(20)
                )
            }
            40 => format!(
                "```\n{}```",
                self.lines(20, |id, words| format!(
                    "let {} = lookup(\"{words}\", &mut table)?\n",
                    localpart(id)
                ))
            ),
            41 => self.lines(25, |id, _| format!("{}@example.org, ", localpart(id))),
            42 => format!(
                "{}\nagreed",
                self.lines(20, |id, words| format!(
                    "> <{id}> {words} somewhere in there\n"
                ))
            ),
            43 => self.sentence(300),
            44..48 => format!(
                "{} https://docs.example.org/{}",
                self.sentence(25),
                self.random.u8(..20)
            ),
            48 => "have a look: https://example.org/news".to_owned(),
            _ => self.sentence(25),
        };
        let mut content = json!({ "msgtype": "m.text", "body": body });
        // A third of the clients are too old for `m.mentions`.
        if self.random.u8(..3) > 0 {
            content["m.mentions"] =
                json!({ "user_ids": mentioned.iter().map(|(id, _)| id).collect::<Vec<_>>() });
        }
        content
    }
}

#[test]
fn nothing_in_it_is_suppressed_at_the_defaults() {
    let (settings, windows, mut room) = (
        Settings::example(""),
        Arc::<Windows>::default(),
        Room::new(),
    );
    let mut names = MemberNames::default();
    for (id, name) in &room.members {
        names.insert(id, Some(name));
    }
    let (start, mut judged) = (Instant::now(), 0);
    let mut judge = |second: u64, sender: &str, content: &Value| {
        let text = content.to_string();
        let content = Json::parse(text.as_bytes()).unwrap();
        let mentioned = mentions::all(content, Some(&names));
        let summary = EventSummary {
            sender: sender.to_owned(),
            room: "!room".parse().unwrap(),
            counts_as_traffic: false,
            fingerprint: content_fingerprint("m.room.message", content),
            mentioned: hash_users(&mentioned.users),
            has_room_mention: mentions::has_room_mention(content),
            link_text: LinkText::of(content).filter(|_| sender.starts_with("@newcomer")),
            unsearched_names: 0,
        };
        let event = windows.enter(summary, start + Duration::from_secs(second));
        judged += 1;
        assert!(event.accept(judged));
        let finding = detect(&settings, mentioned.count, event.recent(Include::Accepted));
        finding.map(|finding| finding.reason())
    };

    for second in (0..86_400).step_by(4) {
        // Twelve regulars write half of it.
        let sender = if room.random.bool() {
            room.members[room.random.usize(..12)].0.clone()
        } else if room.random.u8(..4) == 0 {
            // Someone new joins every five minutes.
            format!(
                "@newcomer{}:example.org",
                second / 300 + room.random.u64(..3)
            )
        } else {
            room.someone().0
        };
        let content = room.message();
        assert_eq!(judge(second, &sender, &content), None, "{content}");
        if second % 3600 == 0 {
            for (voter, _) in &room.members[100..180] {
                assert_eq!(judge(second, voter, &json!({ "body": "+1" })), None);
            }
            for (number, body) in ["@room the call starts", "@room it has moved"]
                .into_iter()
                .enumerate()
            {
                assert_eq!(
                    judge(second, &room.members[number].0, &json!({ "body": body })),
                    None
                );
            }
            for number in 0..15 {
                let guest = format!("@newcomer-guest{number}:example.org");
                for body in [
                    "Happy birthday".to_owned(),
                    format!("my code is at git.example/guest{number}"),
                ] {
                    assert_eq!(judge(second, &guest, &json!({ "body": body })), None);
                }
            }
            windows.sweep(start + Duration::from_secs(second));
        }
    }
    let everyone: Vec<_> = room.members[50..80]
        .iter()
        .map(|(_, name)| &**name)
        .collect();
    assert_eq!(
        judge(
            86_400,
            "@spammer:example.org",
            &json!({ "body": everyone.join(" ") })
        ),
        Some(Reason::Mentions)
    );
}
