//! Whom an event mentions: by `m.mentions`, or without it by what its text would make ring.

use std::{borrow::Cow, collections::BTreeSet};

use super::member_names::{MemberNames, is_in_word, most_names_in};
use crate::{json::Json, wire::query::segment};

/// The users in `m.mentions`, of the event and of the edit that it carries.
pub fn listed(content: Json<'_>) -> BTreeSet<Cow<'_, str>> {
    let lists = [Some(content), content.get("m.new_content")]
        .map(|content| content?.path(&["m.mentions", "user_ids"]));
    lists
        .into_iter()
        .flatten()
        .flat_map(Json::items)
        .filter_map(Json::as_str)
        .collect()
}

/// Whether the old rules apply, which look for names in the text.
pub fn is_by_text(content: Json) -> bool {
    let [mentions, body] = content.pick(["m.mentions", "body"]);
    mentions.is_none_or(|mentions| !mentions.is_object()) && body.is_some()
}

/// The most members that an event can mention by its text, whoever is in the room.
pub fn most_by_text(content: Json) -> usize {
    if !is_by_text(content) {
        return 0;
    }
    let most_in = |content: Json| {
        let pills = pills(&content.text("formatted_body").unwrap_or_default());
        most_names_in(&content.text("body").unwrap_or_default()) + pills.split_whitespace().count()
    };
    most_in(content) + content.get("m.new_content").map_or(0, most_in)
}

/// Everyone whom an event mentions.
#[derive(Clone, Default)]
pub struct Mentions {
    pub users: BTreeSet<String>,
    /// What they count as against `max_mentions`.
    pub count: usize,
}

/// Everyone whom an event mentions. Without the room's `members`, its text is not looked at.
///
/// A name rings its owner wherever it stands in the text: in an e-mail address, in code or in a
/// quotation too. Honest messages name people there by chance, so three of those count as two.
pub fn all(content: Json, members: Option<&MemberNames>) -> Mentions {
    let mut users: BTreeSet<_> = listed(content).into_iter().map(Cow::into_owned).collect();
    let Some(members) = members.filter(|_| is_by_text(content)) else {
        let count = users.len();
        return Mentions { users, count };
    };
    users.extend(named_in(content, members).into_iter().map(str::to_owned));
    let addressed = users.len();
    let body = content.text("body").unwrap_or_default().to_lowercase();
    users.extend(
        members
            .find_overlapping(&body)
            .into_iter()
            .map(str::to_owned),
    );
    let count = addressed + (2 * (users.len() - addressed)).div_ceil(3);
    Mentions { users, count }
}

/// Whether an event notifies the whole room, if its sender has the power to.
pub fn has_room_mention(content: Json) -> bool {
    let [mentions, body, msgtype] = content.pick(["m.mentions", "body", "msgtype"]);
    // Synapse's rules silence a notice before they look for mentions.
    if msgtype
        .and_then(Json::as_str)
        .is_some_and(|it| it == "m.notice")
    {
        return false;
    }
    if let Some(mentions) = mentions {
        return mentions.get("room").and_then(Json::decode) == Some(true);
    }
    let body = body.and_then(Json::as_str).unwrap_or_default();
    body.split('@')
        .skip(1)
        .any(|rest| match rest.split_at_checked(4) {
            Some((word, after)) => {
                word.eq_ignore_ascii_case("room") && !after.starts_with(is_in_word)
            }
            None => false,
        })
}

/// The members that the text and the pills of an event address, and do not name by chance.
fn named_in<'a>(content: Json, members: &'a MemberNames) -> BTreeSet<&'a str> {
    let mut found = BTreeSet::new();
    for content in [Some(content), content.get("m.new_content")]
        .into_iter()
        .flatten()
    {
        let (prose, asides) = split(&content.text("body").unwrap_or_default().to_lowercase());
        found.extend(members.find(&prose).users);
        // Code and quotations name members by chance. One that is mostly names is no accident.
        for aside in asides {
            let named = members.find(&aside);
            if named.share >= 2.0 / 3.0 {
                found.extend(named.users);
            }
        }
        found.extend(
            members
                .find(&pills(&content.text("formatted_body").unwrap_or_default()))
                .users,
        );
    }
    found
}

/// A message's own words, and apart from them its code and its quotations. E-mail addresses and the
/// attributions of a reply chain are in neither.
fn split(body: &str) -> (String, [String; 2]) {
    let (mut prose, mut code, mut quoted) = (String::new(), String::new(), String::new());
    let add = |target: &mut String, text: &str| {
        target.extend(
            text.split(' ')
                .filter(|word| !is_email(word))
                .flat_map(|word| [word, " "]),
        );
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
                add(
                    if index % 2 == 0 {
                        &mut prose
                    } else {
                        &mut code
                    },
                    part,
                );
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
    let mut users = String::new();
    for (opening, sigil) in [("matrix.to/#/", ""), ("matrix:u/", "@")] {
        for rest in html.split(opening).skip(1) {
            let end = rest.find(['"', '\'', '?', '/', '>', ' ']);
            let encoded = &rest[..end.unwrap_or(rest.len())];
            let target = format!("{sigil}{} ", segment(encoded));
            if target.starts_with('@') {
                users.push_str(&target);
            }
        }
    }
    users.to_lowercase()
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
        let mut names = MemberNames::default();
        for (user, name) in members {
            names.insert(user, Some(name));
        }
        named_in(Json::parse(content.to_string().as_bytes()).unwrap(), &names).len()
    }

    #[test]
    fn names_count_where_they_are_meant_to_ring() {
        for (body, expected) in [
            ("ANNA, lee and émile z. look here", 3),
            ("Anna Lee wrote", 1),
            ("@anna:x.org,@lee:x.org", 2),
            ("savanna sleep_lee", 0),
            ("anna@x.org, <lee@x.org>; index@x.org", 0),
            (
                "```\nfor index in range(anna):\n    print(lee, 'something')\n```\nthanks, twin",
                1,
            ),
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
        assert_eq!(
            count(&json!({ "body": "* fixed", "m.new_content": { "body": "anna, lee" } })),
            2
        );
    }

    #[test]
    fn names_ring_however_they_are_dressed_and_three_count_as_two() {
        let mut names = MemberNames::default();
        for number in 0..31 {
            names.insert(&format!("@user{number}:x.org"), None);
        }
        for dress in [
            "NAME@x.org, ",
            "let NAME = lookup(table, key);\n",
            "> <@NAME:x.org> ok\n",
            "`call(NAME, argument)` ",
        ] {
            for (members, expected) in [(30, 20), (31, 21)] {
                let body: String = (0..members)
                    .map(|number| dress.replace("NAME", &format!("user{number}")))
                    .collect();
                let content = json!({ "body": body }).to_string();
                let mentions = all(Json::parse(content.as_bytes()).unwrap(), Some(&names));
                assert_eq!(
                    [mentions.users.len(), mentions.count],
                    [members, expected],
                    "{dress}"
                );
            }
        }
    }

    #[test]
    fn a_room_mention_is_what_synapse_takes_for_one() {
        for (content, expected) in [
            (
                json!({ "body": "hi", "m.mentions": { "room": true } }),
                true,
            ),
            (json!({ "body": "`x@ROOM`" }), true),
            (json!({ "body": "@rooms @roo @éé" }), false),
            (json!({ "body": "@room", "m.mentions": {} }), false),
            (json!({ "body": "@room", "msgtype": "m.notice" }), false),
        ] {
            let text = content.to_string();
            assert_eq!(
                has_room_mention(Json::parse(text.as_bytes()).unwrap()),
                expected,
                "{text}"
            );
        }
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
