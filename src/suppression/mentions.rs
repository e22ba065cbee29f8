//! Whom an event mentions: by `m.mentions`, or without it by what its text would make ring.

use std::{borrow::Cow, collections::BTreeSet};

use aho_corasick::{AhoCorasick, AhoCorasickKind};

use crate::{json::Json, wire::query::segment};

/// Synapse's own limit on a display name.
const MAX_NAME: usize = 256;
/// A shorter name would match too many ordinary words.
const MIN_NAME: usize = 3;

/// The users in `m.mentions`, of the event and of the edit that it carries.
pub fn listed(content: Json<'_>) -> BTreeSet<Cow<'_, str>> {
    let lists = [Some(content), content.get("m.new_content")]
        .map(|content| content?.path(&["m.mentions", "user_ids"]));
    lists.into_iter().flatten().flat_map(Json::items).filter_map(Json::as_str).collect()
}

/// Whether the old rules apply, which look for names in the text.
pub fn is_by_text(content: Json) -> bool {
    let [mentions, body] = content.pick(["m.mentions", "body"]);
    mentions.is_none_or(|mentions| !mentions.is_object()) && body.is_some()
}

/// Everyone whom an event mentions. Without the room's `names`, its text is not looked at.
pub fn all<'a>(content: Json<'a>, names: Option<&'a Names>) -> BTreeSet<Cow<'a, str>> {
    let mut mentioned = listed(content);
    if let Some(names) = names.filter(|_| is_by_text(content)) {
        mentioned.extend(names.mentioned_in(content));
    }
    mentioned
}

/// The IDs, localparts and display names of a room's members.
pub struct Names {
    finder: Option<AhoCorasick>,
    /// For each pattern, the index of its user. A name that many share stands for one of them.
    owners: Vec<usize>,
    users: Vec<String>,
}

impl Names {
    pub fn new<'a>(members: impl Iterator<Item = (&'a str, Option<&'a str>)>) -> Self {
        let mut patterns = std::collections::BTreeMap::new();
        let mut users = Vec::new();
        for (user, display_name) in members {
            let localpart = user.trim_start_matches('@').split(':').next();
            for name in [Some(user), localpart, display_name.map(str::trim)].into_iter().flatten() {
                if (MIN_NAME..=MAX_NAME).contains(&name.len()) {
                    patterns.entry(name.to_lowercase()).or_insert(users.len());
                }
            }
            users.push(user.to_owned());
        }
        let finder =
            AhoCorasick::builder().kind(Some(AhoCorasickKind::ContiguousNFA)).build(patterns.keys()).ok();
        Self { finder, owners: patterns.into_values().collect(), users }
    }

    /// The members that the text and the pills of an event name.
    fn mentioned_in(&self, content: Json) -> BTreeSet<Cow<'_, str>> {
        let mut found = BTreeSet::new();
        for content in [Some(content), content.get("m.new_content")].into_iter().flatten() {
            let (prose, asides) = split(&content.text("body").unwrap_or_default().to_lowercase());
            found.extend(self.find(&prose).0);
            // Code and quotations name members by chance. One that is mostly names is no accident.
            for aside in asides {
                let (named, share) = self.find(&aside);
                found.extend(named.into_iter().filter(|_| share >= 2.0 / 3.0));
            }
            found.extend(self.find(&pills(&content.text("formatted_body").unwrap_or_default())).0);
        }
        found.into_iter().map(|index| self.users[index].as_str().into()).collect()
    }

    /// The members named as whole words, and the share of the text's letters that their names take.
    fn find(&self, text: &str) -> (BTreeSet<usize>, f64) {
        let is_word = |character: Option<char>| character.is_some_and(|it| it.is_alphanumeric() || it == '_');
        let mut spans: Vec<_> = self
            .finder
            .iter()
            .flat_map(|finder| finder.find_overlapping_iter(text))
            .filter(|found| {
                !is_word(text[..found.start()].chars().next_back())
                    && !is_word(text[found.end()..].chars().next())
            })
            .collect();
        // "Anna Lee" is one mention, even with an Anna and a Lee in the room.
        spans.sort_unstable_by_key(|found| (found.start(), std::cmp::Reverse(found.end())));
        let letters = |text: &str| text.chars().filter(|it| it.is_alphanumeric()).count();
        let (mut named, mut covered, mut position) = (BTreeSet::new(), 0, 0);
        for found in spans {
            if found.start() >= position {
                named.insert(self.owners[found.pattern().as_usize()]);
                covered += letters(&text[found.range()]);
                position = found.end();
            }
        }
        (named, covered as f64 / letters(text).max(1) as f64)
    }
}

/// A message's own words, and apart from them its code and its quotations. E-mail addresses and the
/// attributions of a reply chain are in neither.
fn split(body: &str) -> (String, [String; 2]) {
    let (mut prose, mut code, mut quoted) = (String::new(), String::new(), String::new());
    let add = |target: &mut String, text: &str| {
        target.extend(text.split(' ').filter(|word| !is_email(word)).flat_map(|word| [word, " "]));
        target.push('\n');
    };
    let mut in_fence = false;
    for line in body.lines() {
        let is_fence = line.trim_start().starts_with("```");
        in_fence ^= is_fence && line.matches("```").count() % 2 == 1;
        if in_fence
            || is_fence
            || line.starts_with("    ")
            || line.starts_with('\t')
            || line.trim_end().ends_with([';', '{', '}'])
        {
            add(&mut code, line);
        } else if line.starts_with('>') {
            let line = line.trim_start_matches(['>', ' ', '*']);
            let attributed = line
                .strip_prefix("<@")
                .and_then(|rest| rest.split_once('>'))
                .filter(|(user, _)| !user.contains(' '));
            add(&mut quoted, attributed.map_or(line, |(_, words)| words));
        } else {
            for (index, part) in line.split('`').enumerate() {
                add(if index % 2 == 0 { &mut prose } else { &mut code }, part);
            }
        }
    }
    (prose, [code, quoted])
}

fn is_email(word: &str) -> bool {
    let Some((mailbox, rest)) = word.split_once('@') else {
        return false;
    };
    // In `@a:x.org,@b:x.org` the part before the first `@` is empty.
    mailbox.ends_with(char::is_alphanumeric) && rest.contains('.') && !rest.contains(':')
}

/// The user IDs that the HTML links to, outside a reply's quotation.
fn pills(html: &str) -> String {
    let html = html.rsplit_once("</mx-reply>").map_or(html, |(_, own)| own);
    let targets = [("matrix.to/#/", ""), ("matrix:u/", "@")].into_iter().flat_map(|(opening, sigil)| {
        html.split(opening).skip(1).map(move |rest| {
            format!(
                "{sigil}{} ",
                segment(rest.split(['"', '\'', '?', '/', '>', ' ']).next().unwrap_or_default())
            )
        })
    });
    targets.filter(|target| target.starts_with('@')).collect::<String>().to_lowercase()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn count(content: &Value) -> usize {
        let members = [
            ("@anna:x.org", "Anna"),
            ("@lee:x.org", "Lee"),
            ("@al:x.org", "Anna Lee"),
            ("@index:x.org", "Émile Z."),
            ("@twin:x.org", "Anna"),
        ];
        let names = Names::new(members.into_iter().map(|(user, name)| (user, Some(name))));
        names.mentioned_in(Json::parse(content.to_string().as_bytes()).unwrap()).len()
    }

    #[test]
    fn names_count_where_they_are_meant_to_ring() {
        for (body, expected) in [
            ("ANNA, lee and émile z. look here", 3),
            ("Anna Lee wrote", 1),
            ("@anna:x.org,@lee:x.org", 2),
            ("savanna sleep_lee", 0),
            ("anna@x.org, <lee@x.org>; index@x.org", 0),
            ("```\nfor index in range(anna):\n    print(lee, 'something')\n```\nthanks, twin", 1),
            ("let index = anna + lee * other_value;", 0),
            ("try `lookup(index, fallback_value)`", 0),
            ("```\nanna, lee, index\n```", 3),
            ("> > <@anna:x.org> ok\n> <@lee:x.org> yes\n\nagreed", 0),
            ("> anna\n> lee\n> index", 3),
        ] {
            assert_eq!(count(&json!({ "body": body })), expected, "{body}");
        }
    }

    #[test]
    fn pills_and_edits_count_and_a_quoted_pill_does_not() {
        let html = r#"<mx-reply><a href="https://matrix.to/#/@twin:x.org">t</a></mx-reply><a href="https://matrix.to/#/%40anna%3Ax.org">a</a><a href='matrix:u/lee:x.org?action=chat'>b</a>"#;
        assert_eq!(count(&json!({ "body": "a b", "formatted_body": html })), 2);
        assert_eq!(count(&json!({ "body": "* fixed", "m.new_content": { "body": "anna, lee" } })), 2);
    }

    #[test]
    fn listed_users_are_distinct_across_an_edit() {
        let content = br#"{"m.mentions":{"user_ids":["@a:x","@a:x",1]},"m.new_content":{"m.mentions":{"user_ids":["@a:x","@b:x"]}}}"#;
        assert_eq!(listed(Json::parse(content).unwrap()).len(), 2);
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn a_name_on_a_line_of_its_own_counts_whatever_follows(rest in "([İ>`@<é \n;.]|anna|```){0,30}") {
            let content = json!({ "body": format!("twin\n{rest}"), "formatted_body": rest });
            prop_assert!(count(&content) >= 1);
        }
    }
}
