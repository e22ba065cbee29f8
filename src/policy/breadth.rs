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
const COMMON_ENDS: [&str; 26] = [
    "org", "com", "net", "info", "dev", "xyz", "edu", "chat", "social", "online", "site", "club",
    "cloud", "space", "tech", "app", "de", "io", "co.uk", "org.uk", "ac.uk", "com.au", "com.br",
    "co.jp", "co.nz", "gov",
];
const COMMON_PORTS: [u16; 2] = [8448, 443];
/// The labels under which countries register names, as in `example.co.za` and `example.gob.mx`.
const REGISTRY_LABELS: [&str; 30] = [
    "ac", "ad", "asn", "biz", "co", "com", "ed", "edu", "firm", "gen", "go", "gob", "gouv", "gov",
    "govt", "gv", "id", "in", "info", "ltd", "me", "mil", "ne", "net", "nhs", "nom", "or", "org",
    "plc", "sch",
];
/// A name that holds no word.
const NAME: &str = "qzjxvkqj";

/// Whether a text has enough letters or digits to count as a part of a name.
pub fn is_substantial(text: &str) -> bool {
    text.chars().filter(|it| it.is_alphanumeric()).count() >= MIN_LETTERS
}

/// The glob for a server's name, without a port and a final dot.
fn host_glob(server: &str) -> &str {
    let is_of_port = |it: char| it.is_ascii_digit() || WILDCARDS.contains(&it);
    let host = match server.rsplit_once(':') {
        Some((host, port)) if port.chars().all(is_of_port) => host,
        _ => server,
    };
    host.trim_end_matches('.')
}

/// The glob for a host, without the ending that unrelated servers share, such as `org` or `co.za`.
fn without_shared_ending(host: &str) -> &str {
    if let Some((rest, country)) = host.rsplit_once('.')
        && !is_substantial(country)
    {
        let start = rest.trim_end_matches(char::is_alphanumeric);
        if REGISTRY_LABELS.contains(&&rest[start.len()..]) {
            return start;
        }
    }
    host.trim_end_matches(|it: char| it != '.' && !WILDCARDS.contains(&it))
}

/// Whether the glob for a server's name spells out something beside such an ending.
fn names_a_server(server: &str) -> bool {
    let host = host_glob(server);
    if !host.contains(WILDCARDS) {
        // Digits alone are the port in a glob such as `*:8448`.
        return !host.chars().all(|it| it.is_ascii_digit());
    }
    let name = without_shared_ending(host);
    // A whole label will do however short it is, as in `*.t.co`.
    let end = name.rsplit(WILDCARDS).next().unwrap_or_default();
    let has_whole_label = end.split('.').skip(1).any(|label| !label.is_empty());
    has_whole_label || name.split(WILDCARDS).any(is_substantial)
}

/// Whether the glob spells out a part of a name that is someone's own.
pub fn names_something(kind: Kind, glob: &str) -> bool {
    let (local_part, server) = match glob.split_once(':') {
        Some(parts) if kind != Kind::Server => parts,
        // From room version 12, a room's ID has no server name.
        None if kind == Kind::Room && !glob.starts_with('#') && !glob.contains('.') => (glob, "*"),
        _ => ("", glob),
    };
    local_part.split(WILDCARDS).any(is_substantial) || names_a_server(server)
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
    // These hold no word. Or `@*chat*:*` would match one, by taking its port for the server's name.
    for port in COMMON_PORTS {
        ids.extend(made_up_ids_on(kind, &format!("{NAME}.qz:{port}")));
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
