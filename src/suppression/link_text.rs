//! Tells whether two messages are one text with a link, although a spammer has varied them a little.
//! Only hashes of words and links are kept.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::fingerprint::hash;
use crate::{
    json::Json,
    matrix::visible_html::{is_invisible, visible_text},
};

const MAX_LINKS: usize = 3;
/// A longer text is known by the words with the lowest hashes, which its variants share.
const MAX_WORDS: usize = 32;
const MAX_WORDS_READ: usize = 1000;
/// From this many words on, a text is the same whatever its link's query is.
const SHORT_TEXT: usize = 2;
/// From this many words on, a text is the same whatever its link is.
const LONG_TEXT: usize = 8;
/// The endings of more than two letters that make a domain of a word such as `spam.com`.
const DOMAIN_ENDINGS: &str = "app art asia best bet biz blog bond buzz cam cash casino cfd chat \
    click cloud club com cyou dev digital email example exchange finance fun gift gifts icu info \
    ink life link live lol market mobi money monster net network news one onion online org page \
    porn pro quest rest sbs sex shop site space store tech test today top trade vip website wiki \
    win work world xxx xyz zone";
/// The endings of two letters that are a file's more often than a country's.
const FILE_ENDINGS: &str = "cs db go gz js kt md py rb rs sh ts xz";
/// What stands before a country's ending in names such as `example.co.uk`.
const SECOND_LEVELS: &str = "ac co com edu go gob gov ne net or org";
/// Well-known domains under which each subdomain is someone else's site.
const SHARED_DOMAINS: &str = "bandcamp.com blogspot.com bsky.social carrd.co codeberg.page \
    github.io gitlab.io herokuapp.com itch.io medium.com neocities.org netlify.app notion.site \
    pages.dev readthedocs.io substack.com tumblr.com vercel.app web.app wixsite.com wordpress.com";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Link {
    /// The site and the path.
    page: u32,
    /// The same with the query and the fragment.
    whole: u32,
}

/// A message that has a link.
#[derive(Clone, Serialize, Deserialize)]
pub struct LinkText {
    links: Vec<Link>,
    /// In ascending order.
    words: Vec<u32>,
}

/// Whether a word without a scheme is an address, and not a name such as `anna.smith` or `notes.docx`.
/// `rest` is what follows the host.
fn is_bare_address(host: &str, rest: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|it| it.is_alphanumeric() || it == '-')
    };
    let Some((_, ending)) = host.rsplit_once('.') else {
        return false;
    };
    let is_among = |endings: &str| endings.split(' ').any(|it| it == ending);
    let is_country = ending.len() == 2 && !is_among(FILE_ENDINGS);
    let has_path = rest.starts_with('/');
    host.split('.').all(is_label)
        && ending.len() >= 2
        && ending.bytes().all(|byte| byte.is_ascii_alphabetic())
        && (has_path || host.starts_with("www.") || is_country || is_among(DOMAIN_ENDINGS))
}

/// A host without the subdomains that its owner can make up at no cost.
fn site_of(host: &str) -> &str {
    let last_labels = |count: usize| match host.rmatch_indices('.').nth(count - 1) {
        Some((dot, _)) => &host[dot + 1..],
        None => host,
    };
    let is_among = |names: &str, name: &str| names.split(' ').any(|it| it == name);
    let domain = last_labels(2);
    let (label, ending) = domain.split_once('.').unwrap_or_default();
    if is_among(SHARED_DOMAINS, domain) || ending.len() == 2 && is_among(SECOND_LEVELS, label) {
        return last_labels(3);
    }
    domain
}

impl Link {
    /// Reads a word in lower case as a URL, or as a domain that clients turn into a link.
    fn of(word: &str) -> Option<Self> {
        let after_scheme = word.split_once("https://").or(word.split_once("http://"));
        let address = after_scheme.map_or(word, |(_, address)| address);
        let address = address.trim_end_matches(['.', '!', '?', ':', '/']);
        let (host, rest) = address.split_at(address.find(['/', '?', '#']).unwrap_or(address.len()));
        if host.is_empty() || after_scheme.is_none() && !is_bare_address(host, rest) {
            return None;
        }
        let path = if host == "matrix.to" {
            // A link to a user is a mention.
            if rest.starts_with("/#/@") || rest.starts_with("/#/%40") {
                return None;
            }
            rest.split('?').next()?
        } else {
            rest.split(['?', '#']).next()?
        };
        // A user name before the host does not change where the link leads.
        let site = site_of(host.rsplit('@').next()?);
        Some(Self {
            page: hash(&format!("{site}{}", path.trim_end_matches('/'))) as u32,
            whole: hash(&format!("{site}{rest}")) as u32,
        })
    }
}

/// A message's plain text and the text of its HTML, without the quotation that opens a reply.
fn own_text(content: Json) -> String {
    let body = content.text("body").unwrap_or_default();
    let is_reply = content.path(&["m.relates_to", "m.in_reply_to"]).is_some();
    let own_lines = body
        .lines()
        .skip_while(|line| is_reply && line.starts_with('>'));
    let mut text = own_lines.collect::<Vec<_>>().join(" ");
    text.push(' ');
    text.push_str(&visible_text(
        &content.text("formatted_body").unwrap_or_default(),
    ));
    text.replace(is_invisible, "").to_lowercase()
}

impl LinkText {
    /// It is `None` for a message without a link.
    pub fn of(content: Json) -> Option<Self> {
        let text = own_text(content);
        let ends_word = |it: char| it.is_whitespace() || "<>()[]\"'`*,;".contains(it);
        let (mut links, mut words) = (Vec::new(), BTreeSet::new());
        for word in text.split(ends_word).filter(|word| !word.is_empty()) {
            match Link::of(word) {
                Some(link) if links.len() < MAX_LINKS && !links.contains(&link) => links.push(link),
                Some(_) => {}
                // A word with a digit is a serial number more often than not.
                None if words.len() >= MAX_WORDS_READ || word.contains(char::is_numeric) => {}
                None => {
                    words.insert(word.replace(|it: char| !it.is_alphabetic(), ""));
                }
            }
        }
        if links.is_empty() {
            return None;
        }
        words.remove("");
        let hashes: BTreeSet<_> = words.iter().map(|word| hash(word) as u32).collect();
        Some(Self {
            links,
            words: hashes.into_iter().take(MAX_WORDS).collect(),
        })
    }

    /// Whether both are the same text. The more their links differ, the more their words must agree.
    pub fn is_copy_of(&self, other: &Self) -> bool {
        let share = |part: fn(&Link) -> u32| {
            let is_in_other = |link| other.links.iter().any(|it| part(it) == part(link));
            self.links.iter().any(is_in_other)
        };
        let most = self.words.len().max(other.words.len());
        let is_in_other = |word: &&u32| other.words.binary_search(word).is_ok();
        let common = || self.words.iter().filter(is_in_other).count();
        let is_similar = || most - common() <= (most / 3).max(1);
        if share(|link| link.whole) {
            is_similar()
        } else if share(|link| link.page) {
            common() >= SHORT_TEXT && is_similar()
        } else {
            most >= LONG_TEXT && most - common() <= most / 10
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn read(content: &Value) -> Option<LinkText> {
        LinkText::of(Json::parse(content.to_string().as_bytes()).unwrap())
    }

    #[test]
    fn a_link_is_what_a_reader_can_follow_to_another_place() {
        let html = |html: &str| json!({ "body": "look", "formatted_body": html });
        let reply = json!({ "m.in_reply_to": { "event_id": "$1" } });
        for (content, expected) in [
            (json!({ "body": "here:HTTPS://spam.test" }), true),
            (json!({ "body": "visit spam.example/win!" }), true),
            (
                json!({ "body": "join https://matrix.to/#/#room:x.org" }),
                true,
            ),
            (html("<a href='https://spam.test'>look</a>"), true),
            (
                html("<a href='https://matrix.to/#/@anna:x.org'>Anna</a>"),
                false,
            ),
            (html("<img src='mxc://x.org/cake'>"), false),
            (
                json!({ "body": "Happy birthday @anna:x.org, or anna@x.org..." }),
                false,
            ),
            (json!({ "body": "see notes.txt, e.g. version 1.2" }), false),
            (json!({ "body": "Happy birthday anna.smith!" }), false),
            (json!({ "body": "Voice message.ogg" }), false),
            (json!({ "body": "homework.docx solution.py" }), false),
            (json!({ "body": "spam.ru" }), true),
            (json!({ "body": "spam.xyz" }), true),
            (json!({ "body": "spam.rare/win" }), true),
            (json!({ "body": "www.spam.rare" }), true),
            (
                json!({ "body": "> <@a:x> https://x.org\n\nthanks", "m.relates_to": reply }),
                false,
            ),
        ] {
            assert_eq!(read(&content).is_some(), expected, "{content}");
        }
    }

    #[test]
    fn small_variations_make_no_new_text() {
        let long = "claim your free coins before the offer ends tonight";
        for (one, other, expected) in [
            (
                "Free coins at https://spam.test/a",
                "FREE  coins at spam.test/a/ #17 🎉",
                true,
            ),
            (
                "Free coins https://spam.test/a?r=1 xq",
                "Free coins https://b.spam.test/a?r=2 zv",
                true,
            ),
            ("https://a@spam.test/a", "https://b@spam.test/a", true),
            ("https://a.spam.co.uk", "https://b.spam.co.uk", true),
            ("https://anna.co.uk", "https://lee.co.uk", false),
            ("My site: anna.github.io", "My site: lee.github.io", false),
            ("https://spam.test/a", "wow https://spam.test/a", true),
            (
                &format!("{long} https://a.test/1"),
                &format!("{long} https://b.test/2"),
                true,
            ),
            (
                "https://video.test/watch?v=1",
                "https://video.test/watch?v=2",
                false,
            ),
            (
                "my code is at https://git.test/anna",
                "my code is at https://git.test/lee",
                false,
            ),
            (
                "is the call at https://meet.test/a",
                "I cannot open https://meet.test/a",
                false,
            ),
        ] {
            let [first, second] = [one, other].map(|body| read(&json!({ "body": body })).unwrap());
            assert_eq!(first.is_copy_of(&second), expected, "{one}");
            assert_eq!(second.is_copy_of(&first), expected, "{other}");
        }
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn a_link_is_found_whatever_follows(rest in "([İé<>.:/?#@ \n]|http://|matrix.to|ab){0,30}") {
            let text = read(&json!({ "body": format!("spam.test {rest}"), "formatted_body": rest })).unwrap();
            prop_assert!(text.is_copy_of(&text));
        }
    }
}
