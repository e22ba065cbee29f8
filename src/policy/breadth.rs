//! Tells globs that aim at someone from globs that would match nearly anyone.
//!
//! There are two tests. A glob must spell out a part of a name, and it must match none of a set of
//! made-up IDs, at which no list can have aimed.

use std::sync::LazyLock;

use super::{
    rule::{Kind, WILDCARDS},
    subject::Subject,
};

/// How many letters or digits a part of a glob needs to count as a part of a name.
const MIN_LETTERS: usize = 3;

/// What many unrelated servers' names start or end with.
const COMMON_STARTS: [&str; 6] = ["", "matrix.", "chat.", "synapse.", "www.", "im."];
const COMMON_ENDS: [&str; 20] = [
    "org", "com", "net", "info", "dev", "xyz", "edu", "chat", "social", "de", "io", "co.uk",
    "org.uk", "ac.uk", "com.au", "com.br", "co.jp", "co.nz", "org:8448", "com:443",
];
/// A name that holds no word.
const NAME: &str = "qzjxvkqj";

/// Whether a text has enough letters or digits to count as a part of a name.
pub fn is_substantial(text: &str) -> bool {
    text.chars().filter(|it| it.is_alphanumeric()).count() >= MIN_LETTERS
}

/// Whether the glob spells out something beside punctuation and a top-level domain.
pub fn names_something(glob: &str) -> bool {
    let mut parts = glob.rsplit(WILDCARDS);
    let last = parts.next().unwrap_or_default();
    if parts.any(is_substantial) {
        return true;
    }
    match last.rsplit_once('.') {
        // A whole domain will do however short its name is, as in `*.t.co`.
        Some((rest, _)) => is_substantial(rest) || (rest.len() > 1 && rest.contains(['.', ':'])),
        None => is_substantial(last),
    }
}

/// Made-up IDs on one server: one for each first character, and one for each length.
pub fn made_up_ids_on(kind: Kind, server: &str) -> Vec<Subject> {
    let sigils: &[char] = match kind {
        Kind::Server => return vec![Subject::new(kind, server)],
        Kind::User => &['@'],
        Kind::Room => &['!', '#'],
    };
    let mut ids = Vec::new();
    for sigil in sigils {
        for (index, first) in ('a'..='z').chain('0'..='9').enumerate() {
            let rest = String::from_iter(NAME.chars().cycle().take(3 + index % 18));
            ids.push(Subject::new(
                kind,
                &format!("{sigil}{first}{rest}:{server}"),
            ));
        }
    }
    ids
}

fn make_up_ids(kind: Kind) -> Vec<Subject> {
    let mut ids = Vec::new();
    for start in COMMON_STARTS {
        for end in COMMON_ENDS {
            let on_server = made_up_ids_on(kind, &format!("{start}{NAME}.{end}"));
            let step = if end == "org" { 1 } else { 36 };
            ids.extend(on_server.into_iter().step_by(step));
        }
    }
    ids
}

/// Made-up IDs on made-up servers.
pub fn made_up_ids(kind: Kind) -> &'static [Subject] {
    static USERS: LazyLock<Vec<Subject>> = LazyLock::new(|| make_up_ids(Kind::User));
    static SERVERS: LazyLock<Vec<Subject>> = LazyLock::new(|| make_up_ids(Kind::Server));
    static ROOMS: LazyLock<Vec<Subject>> = LazyLock::new(|| make_up_ids(Kind::Room));
    match kind {
        Kind::User => &USERS,
        Kind::Server => &SERVERS,
        Kind::Room => &ROOMS,
    }
}
