//! Tells globs that aim at someone from globs that would match nearly anyone.
//!
//! There are two tests. A glob must spell out a part of a name, beside what can match a public
//! suffix. And it must match none of a set of made-up IDs, at which no list can have aimed.

use std::sync::LazyLock;

use wildmatch::WildMatch;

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
/// Countries that register names under a second label, for globs such as `*.gov.*`.
const COUNTRIES: [&str; 10] = ["uk", "au", "br", "cn", "jp", "mx", "za", "ar", "tr", "nz"];
/// No public suffix has more labels.
const MAX_SUFFIX_LABELS: usize = 4;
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

/// Whether a registry gives out names under this one. The list's private part does not count: lists
/// ban hosting and dynamic DNS domains on purpose.
fn is_public_suffix(name: &str) -> bool {
    let host = format!("{NAME}.{name}");
    // A few suffixes, such as `ck`, are listed only with a label before them.
    psl::suffix(host.as_bytes())
        .is_some_and(|it| it.typ() == Some(psl::Type::Icann) && it.as_bytes().len() >= name.len())
}

/// Whether a glob matches a public suffix. The list cannot be searched by a glob, so the common
/// suffixes are tried, and those that the glob itself suggests.
fn matches_public_suffix(glob: &str) -> bool {
    if !glob.contains(WILDCARDS) {
        return is_public_suffix(glob);
    }
    let pattern = WildMatch::new(glob);
    let first_label = glob.split(['.', '*', '?']).next().unwrap_or_default();
    let in_countries = COUNTRIES.iter().map(|it| format!("{first_label}.{it}"));
    let mut suggested = in_countries.chain([glob.replace(WILDCARDS, "")]);
    COMMON_ENDS.iter().any(|end| pattern.matches(end))
        || suggested.any(|name| pattern.matches(&name) && is_public_suffix(&name))
}

/// The glob for a host, without the ending that unrelated servers share, such as `org*` or `co.za`.
fn without_shared_ending(host: &str) -> &str {
    for (place, separator) in host.match_indices(['.', '*', '?']) {
        let (name, ending) = host.split_at(place + 1);
        let dots = ending.matches('.').count();
        // A word between wildcards, as in `*casino*`, is meant as a part of a name.
        let is_word = separator != "." && dots == 0;
        if !is_word && dots < MAX_SUFFIX_LABELS && matches_public_suffix(ending) {
            return name;
        }
    }
    // The last label is no name, even if it is not on the list.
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
    if !name.contains(WILDCARDS) {
        return name.contains(char::is_alphanumeric);
    }
    // A whole label will do however short it is, as in `*.t.co`.
    let end = name.rsplit(WILDCARDS).next().unwrap_or_default();
    let has_whole_label = end.split('.').skip(1).any(|label| !label.is_empty());
    has_whole_label || name.split(WILDCARDS).any(is_substantial)
}

/// Whether the glob spells out a part of a name that is someone's own.
fn names_something(kind: Kind, glob: &str) -> bool {
    let (local_part, server) = match glob.split_once(':') {
        Some(parts) if kind != Kind::Server => parts,
        // From room version 12, a room's ID has no server name.
        None if kind == Kind::Room && !glob.starts_with('#') && !glob.contains('.') => (glob, "*"),
        _ => ("", glob),
    };
    local_part.split(WILDCARDS).any(is_substantial) || names_a_server(server)
}

/// Whether a glob would match a made-up ID if that had another length.
fn matches_made_up_shape(kind: Kind, glob: &str) -> bool {
    static TEXT: LazyLock<String> = LazyLock::new(|| {
        let ids = [Kind::User, Kind::Room].into_iter().flat_map(made_up_ids);
        ids.map(|id| id.for_globs()[0].as_str()).collect()
    });
    // The last test is slow, and hardly any honest glob gets that far.
    if !glob.contains('?') || !glob.split(WILDCARDS).all(|part| TEXT.contains(part)) {
        return false;
    }
    let any_length = WildMatch::new(&glob.replace('?', "*"));
    let mut texts = made_up_ids(kind).iter().flat_map(Subject::for_globs);
    texts.any(|text| any_length.matches(text))
}

/// Whether a glob passes the tests that need no index. `made_up_ids` are still to be tried on it.
pub fn is_narrow(kind: Kind, glob: &str) -> bool {
    names_something(kind, glob) && !matches_made_up_shape(kind, glob)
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
