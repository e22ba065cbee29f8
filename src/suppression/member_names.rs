//! The names under which a room's members can be mentioned, and their places in a text.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use foldhash::HashMap;

/// Synapse's own limit on a display name.
const MAX_NAME: usize = 256;
/// A shorter name would match too many ordinary words.
const MIN_NAME: usize = 3;
/// How many names are tried at one place in a text, so that crafted names cannot make a search slow.
const MAX_TRIES: usize = 16;

/// The IDs, localparts and display names of a room's joined members. One member can be changed
/// without touching the others.
#[derive(Default)]
pub struct MemberNames {
    display_names: HashMap<String, Option<String>>,
    /// Each name in lower case, with the members who have it.
    owners: BTreeMap<String, BTreeSet<String>>,
}

/// The members that a text names.
pub struct Named<'a> {
    pub users: BTreeSet<&'a str>,
    /// The share of the text's letters that their names take.
    pub share: f64,
}

/// What a search does with a name that begins inside another.
#[derive(Clone, Copy, PartialEq)]
enum Overlap {
    Skip,
    Count,
}

fn names_of(user: &str, display_name: Option<&str>) -> Vec<String> {
    let localpart = user.trim_start_matches('@').split(':').next();
    let names = [Some(user), localpart, display_name.map(str::trim)]
        .into_iter()
        .flatten();
    names
        .filter(|name| (MIN_NAME..=MAX_NAME).contains(&name.len()))
        .map(str::to_lowercase)
        .collect()
}

/// Whether a character is part of a word, so that a name cannot end just before it.
pub fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// The most members that a text can name, whoever is in the room.
pub fn most_names_in(text: &str) -> usize {
    let words = text
        .split(|character| !is_in_word(character))
        .filter(|word| !word.is_empty());
    // A name can also be an emoji, or a few signs.
    let signs = text
        .chars()
        .filter(|character| !is_in_word(*character) && !character.is_whitespace());
    words.count() + signs.map(|sign| sign.len_utf8().min(2)).sum::<usize>() / 2
}

impl MemberNames {
    /// The number of members.
    pub fn len(&self) -> usize {
        self.display_names.len()
    }

    /// Whether this user is joined.
    pub fn contains(&self, user: &str) -> bool {
        self.display_names.contains_key(user)
    }

    /// The members' IDs.
    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.display_names.keys().map(String::as_str)
    }

    /// Adds a member, or changes their display name.
    pub fn insert(&mut self, user: &str, display_name: Option<&str>) {
        self.remove(user);
        let display_name = display_name.filter(|name| name.len() <= MAX_NAME);
        for name in names_of(user, display_name) {
            self.owners.entry(name).or_default().insert(user.to_owned());
        }
        self.display_names
            .insert(user.to_owned(), display_name.map(str::to_owned));
    }

    /// Removes a member, if they are one.
    pub fn remove(&mut self, user: &str) {
        let Some(display_name) = self.display_names.remove(user) else {
            return;
        };
        for name in names_of(user, display_name.as_deref()) {
            let Some(owners) = self.owners.get_mut(&name) else {
                continue;
            };
            owners.remove(user);
            if owners.is_empty() {
                self.owners.remove(&name);
            }
        }
    }

    /// The members named as whole words in a lower-case text. A name that many share stands for one
    /// of them, and "Anna Lee" is one mention even with an Anna and a Lee in the room.
    pub fn find(&self, text: &str) -> Named<'_> {
        self.search(text, Overlap::Skip)
    }

    /// As `find`, with the names that begin inside another. Synapse rings those members too.
    pub fn find_overlapping(&self, text: &str) -> BTreeSet<&str> {
        self.search(text, Overlap::Count).users
    }

    fn search(&self, text: &str, overlap: Overlap) -> Named<'_> {
        let letters = |text: &str| text.chars().filter(|it| it.is_alphanumeric()).count();
        let (mut users, mut covered) = (BTreeSet::new(), 0);
        let (mut end_of_last_name, mut follows_word) = (0, false);
        for (start, character) in text.char_indices() {
            if (start >= end_of_last_name || overlap == Overlap::Count)
                && !follows_word
                && let Some((name, owner)) = self.longest_name_at_start_of(&text[start..])
            {
                users.insert(owner);
                covered += letters(name);
                end_of_last_name = start + name.len();
            }
            follows_word = is_in_word(character);
        }
        Named {
            users,
            share: covered as f64 / letters(text).max(1) as f64,
        }
    }

    /// The name and its first owner. In sorted order, the name just before a text is either a prefix
    /// of it or shows how much shorter a prefix must be.
    fn longest_name_at_start_of(&self, text: &str) -> Option<(&str, &str)> {
        let mut length = MAX_NAME;
        for _ in 0..MAX_TRIES {
            let start = &text[..text.floor_char_boundary(length)];
            let up_to_start = (Bound::Unbounded, Bound::Included(start));
            let (name, owners) = self.owners.range::<str, _>(up_to_start).next_back()?;
            let shared = name
                .bytes()
                .zip(start.bytes())
                .take_while(|(a, b)| a == b)
                .count();
            if shared == name.len() && !text[shared..].starts_with(is_in_word) {
                return Some((name, owners.first()?));
            }
            length = shared.min(name.len() - 1);
            if length == 0 {
                break;
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Tries every name at every place.
    fn by_brute_force(names: &MemberNames, text: &str) -> BTreeSet<String> {
        let (mut users, mut end) = (BTreeSet::new(), 0);
        for (start, _) in text.char_indices() {
            let fits = |name: &&String| {
                text[start..]
                    .strip_prefix(*name)
                    .is_some_and(|rest| !rest.starts_with(is_in_word))
            };
            let longest = names
                .owners
                .keys()
                .filter(fits)
                .max_by_key(|name| name.len());
            if let Some(name) =
                longest.filter(|_| start >= end && !text[..start].ends_with(is_in_word))
            {
                users.insert(names.owners[name].first().unwrap().clone());
                end = start + name.len();
            }
        }
        users
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(512))]

        #[test]
        fn the_search_agrees_with_brute_force_after_any_changes(
            changes in prop::collection::vec((0..8u8, prop::option::weighted(0.8, "[abé. 🎉]{1,5}")), 0..20),
            text in "[abé. 🎉]{0,40}",
        ) {
            let (mut changed, mut latest) = (MemberNames::default(), BTreeMap::new());
            for (number, name) in changes {
                let user = format!("@{number}:x");
                match &name {
                    Some(name) => changed.insert(&user, Some(name)),
                    None => changed.remove(&user),
                }
                latest.insert(user, name);
            }
            let mut fresh = MemberNames::default();
            for (user, name) in latest.iter().filter(|(_, name)| name.is_some()) {
                fresh.insert(user, name.as_deref());
            }
            prop_assert_eq!(&changed.owners, &fresh.owners);
            let found: BTreeSet<_> = changed.find(&text).users.into_iter().map(str::to_owned).collect();
            prop_assert!(found.len() <= most_names_in(&text));
            prop_assert_eq!(found, by_brute_force(&fresh, &text));
        }
    }
}
