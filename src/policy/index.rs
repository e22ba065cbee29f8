//! One list's rules of one kind, arranged so that a lookup does not depend on their number.
//!
//! Literal entities and hashes are in hash maps. Each glob is filed under an *anchor*, a piece of
//! text that every match must contain. One search finds the anchors in an ID, and only their globs
//! are tried.

use std::{cmp::Reverse, sync::Arc};

use aho_corasick::AhoCorasick;
use foldhash::{HashMap, HashSet};
use wildmatch::WildMatch;

use super::{
    breadth::{self, is_substantial, made_up_ids},
    rule::{Hash, Kind, Rule, WILDCARDS},
    subject::Subject,
};

const MAX_GLOBS: usize = 20_000;
const MAX_GLOBS_PER_ANCHOR: usize = 64;
const MAX_ANCHOR_BYTES: usize = 32;
/// How many globs a lookup for a request tries. Only a hostile list comes near this.
const MAX_TRIES: usize = 256;
/// Globs are not tried on a longer ID. No user or server has one.
const MAX_ID_BYTES: usize = 1024;

/// Why a rule is not applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetAside {
    TooBroad,
    TooManyGlobs,
    ThisServer,
    Staff,
    ServiceRoom,
}

impl SetAside {
    /// The reason, for a person.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::TooBroad => "it would match too many",
            Self::TooManyGlobs => "the list has too many globs, or too many like it",
            Self::ThisServer => "it matches this server",
            Self::Staff => "it matches this server's staff",
            Self::ServiceRoom => "it matches one of the service's rooms",
        }
    }
}

/// A rule in an index.
pub struct Entry {
    pub rule: Arc<Rule>,
    pub set_aside: Option<SetAside>,
}

struct Glob {
    pattern: WildMatch,
    /// Its place in `Index::entries`.
    entry: usize,
}

/// The rules of one kind. Of several with the same entity it has the first.
#[derive(Default)]
pub struct Index {
    entries: Vec<Entry>,
    literals: HashMap<String, usize>,
    hashes: HashMap<Hash, usize>,
    anchors: Option<AhoCorasick>,
    /// The globs under each of `anchors`.
    globs: Vec<Vec<Glob>>,
}

/// The globs of an index that is being built.
#[derive(Default)]
struct GlobsByAnchor {
    seen: HashSet<String>,
    count: usize,
    groups: HashMap<String, Vec<Glob>>,
}

impl GlobsByAnchor {
    /// Files a glob under its least used anchor, so that globs which share a server's name do not all
    /// have to be tried on each of its users.
    fn add(&mut self, glob: &str, entry: usize) -> Result<(), SetAside> {
        let parts = glob.split(WILDCARDS).filter(|part| !part.is_empty());
        let starts = parts.map(|part| &part[..part.floor_char_boundary(MAX_ANCHOR_BYTES)]);
        let uses = |anchor: &str| self.groups.get(anchor).map_or(0, Vec::len);
        let anchor = starts
            .filter(|anchor| uses(anchor) < MAX_GLOBS_PER_ANCHOR)
            .min_by_key(|anchor| (!is_substantial(anchor), uses(anchor), Reverse(anchor.len())));
        let Some(anchor) = anchor.filter(|_| self.count < MAX_GLOBS) else {
            return Err(SetAside::TooManyGlobs);
        };
        self.count += 1;
        let pattern = WildMatch::new(glob);
        let group = self.groups.entry(anchor.to_owned()).or_default();
        group.push(Glob { pattern, entry });
        Ok(())
    }
}

impl Index {
    /// Indexes bans and takedowns, and sets aside those that would match nearly anyone.
    pub fn new(kind: Kind, rules: impl Iterator<Item = Arc<Rule>>) -> Self {
        let mut index = Self::build(kind, rules, |glob| breadth::is_narrow(kind, glob));
        if index.anchors.is_some() {
            index.set_aside_matches(made_up_ids(kind), SetAside::TooBroad);
        }
        index
    }

    /// Indexes unbans. A broad one harms nobody, and so it stays.
    pub fn of_unbans(kind: Kind, rules: impl Iterator<Item = Arc<Rule>>) -> Self {
        Self::build(kind, rules, |_| true)
    }

    fn build(
        kind: Kind,
        rules: impl Iterator<Item = Arc<Rule>>,
        is_narrow: impl Fn(&str) -> bool,
    ) -> Self {
        let mut index = Self::default();
        let mut globs = GlobsByAnchor::default();
        for rule in rules {
            let place = index.entries.len();
            let mut set_aside = None;
            let is_new = if let Some(literal) = rule.literal() {
                *index.literals.entry(kind.fold(literal)).or_insert(place) == place
            } else if let Some(glob) = &rule.entity {
                let glob = kind.fold(glob);
                let is_new = globs.seen.insert(glob.clone());
                if is_new && !is_narrow(&glob) {
                    set_aside = Some(SetAside::TooBroad);
                } else if is_new {
                    set_aside = globs.add(&glob, place).err();
                }
                is_new
            } else if let Some(hash) = rule.hash() {
                *index.hashes.entry(hash).or_insert(place) == place
            } else {
                false
            };
            if is_new {
                index.entries.push(Entry { rule, set_aside });
            }
        }

        let (anchors, groups): (Vec<_>, Vec<_>) = globs.groups.into_iter().unzip();
        if !anchors.is_empty() {
            // This fails only for thousands of times more text than the bounds above allow.
            index.anchors = AhoCorasick::new(anchors).ok();
            index.globs = groups;
        }
        index
    }

    /// Sets aside every rule that matches one of these IDs.
    pub fn set_aside_matches(&mut self, subjects: &[Subject], reason: SetAside) {
        for subject in subjects {
            for place in self.places_of_matches(subject, usize::MAX) {
                self.entries[place].set_aside = Some(reason);
            }
        }
    }

    /// The matching rules that are not set aside. At most `tries` globs are tried.
    fn places_of_matches(&self, subject: &Subject, mut tries: usize) -> Vec<usize> {
        let is_in_force = |place: &usize| self.entries[*place].set_aside.is_none();
        let mut places = Vec::new();
        for text in subject.for_literals() {
            places.extend(self.literals.get(text).copied().filter(is_in_force));
        }
        if !self.hashes.is_empty() {
            for hash in subject.hashes() {
                places.extend(self.hashes.get(hash).copied().filter(is_in_force));
            }
        }
        let Some(anchors) = &self.anchors else {
            return places;
        };
        for text in subject.for_globs() {
            if text.len() > MAX_ID_BYTES {
                continue;
            }
            let found = anchors.find_overlapping_iter(text.as_str());
            let mut found = Vec::from_iter(found.map(|hit| hit.pattern().as_usize()));
            // An anchor that an ID repeats must not use up the tries.
            found.sort_unstable();
            found.dedup();
            let globs = found.into_iter().flat_map(|anchor| &self.globs[anchor]);
            for glob in globs.filter(|glob| is_in_force(&glob.entry)) {
                if tries == 0 {
                    return places;
                }
                tries -= 1;
                if glob.pattern.matches(text) {
                    places.push(glob.entry);
                }
            }
        }
        places
    }

    /// A rule that matches and is not set aside. A literal one comes first, and a glob last.
    pub fn find(&self, subject: &Subject) -> Option<&Arc<Rule>> {
        self.find_among(subject, |_| true)
    }

    /// As `find`, among the rules that pass a test.
    pub fn find_among(
        &self,
        subject: &Subject,
        test: impl Fn(&Rule) -> bool,
    ) -> Option<&Arc<Rule>> {
        let places = self.places_of_matches(subject, MAX_TRIES).into_iter();
        places
            .map(|place| &self.entries[place].rule)
            .find(|rule| test(rule))
    }

    /// Every rule that matches and is not set aside, however many globs that takes.
    pub fn find_all(&self, subject: &Subject) -> Vec<&Arc<Rule>> {
        let places = self.places_of_matches(subject, usize::MAX).into_iter();
        places.map(|place| &self.entries[place].rule).collect()
    }

    /// Every rule that matches, set aside or not. It tries each in turn, so it is not for requests.
    pub fn scan<'a>(&'a self, subject: &'a Subject) -> impl Iterator<Item = &'a Entry> {
        let entries = self.entries.iter();
        entries.filter(move |entry| subject.is_matched_by(&entry.rule))
    }

    /// All rules, set aside or not.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The rules that are not set aside.
    pub fn in_force(&self) -> impl Iterator<Item = &Arc<Rule>> {
        let entries = self.entries.iter();
        entries.filter_map(|entry| entry.set_aside.is_none().then_some(&entry.rule))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn index_of(kind: Kind, entities: &[impl AsRef<str>]) -> Index {
        let rules = entities.iter().map(|it| Rule::example(kind, it.as_ref()));
        Index::new(kind, rules)
    }

    #[test]
    fn globs_that_aim_at_nobody_are_set_aside() {
        for (kind, broad, narrow) in [
            (
                Kind::User,
                "* @* @*:* @?*:* *:* @*:*.* @a*:* @*e*:* @????????:* @*:*.org @ab*:*.com @*:matrix.* *org* @*:*:8448",
                "@*:spam.example @spam*:* @*:*.spam.example @*bot:*.org @*:t.co @s?p?m:spam.example",
            ),
            (
                Kind::User,
                "@*:*.co.za @*:*.com.cn:* @*:*online @*online *.ne.jp @*:*.pizza:8448 @*chat* @*:*chat* *:8008",
                "@*chat*:* @*matrix*:* @*org*:* @*dev*:* @*online:* @spam* @*:*.duckdns.org @*:localhost @spam*:*.co.za",
            ),
            (
                Kind::Server,
                "* *.* ?* *.org *.de *.online *.co.uk *.*.* matrix.* *matrix* a* *.??? *:8448",
                "*.spam.example *spam* spam.* *.t.co 10.1.2.* *.spam.co.uk",
            ),
            (
                Kind::Server,
                "*.co.za *.com.cn *com.cn *a.co.za *.gob.mx *.co.za. *.co.za:* *.co.za* *.com.c? *.gov.* *online *pizza *.online* *.pizza:8448 *.xn--p1ai",
                "*.duckdns.org *.github.io *.co.com *.eu.org *.bt.co.uk *spam.co.za spam*.com.cn *.spam.de *.my-co.za *casino* spam.example:* [2001:db8:*",
            ),
            (
                Kind::User,
                "@?????*:*.com* @*:??????.org* @a*:*.net* @???*:matrix.??????.org* @*:*.pizza* @*:?????*.onl*:*",
                "@spam??:*.com* @*:spam.com* @*:t.co* @*:*.spam.org* @*:spam??.org*",
            ),
            (
                Kind::Server,
                "??????.org* ?????*.com* a*.org* *.pizza* *.tokyo.jp *.k12.ca.us *.gob.* *.x.ck ???*online* chat.?????.org ?????.onlin?",
                "*.spam.* *.spam.tokyo.jp spam?.com* *.spam* *.s3.amazonaws.com *.dev*.spam.org",
            ),
            (
                Kind::Room,
                "* !* #* !*:* !?* !*:*.org !A* !*:*.co.za #*online",
                "!*:spam.example #spam*:* #*chat*:* !*AbCdEf",
            ),
        ] {
            for glob in broad.split(' ') {
                let reason = index_of(kind, &[glob]).entries[0].set_aside;
                assert_eq!(reason, Some(SetAside::TooBroad), "{glob}");
            }
            for glob in narrow.split(' ') {
                assert_eq!(index_of(kind, &[glob]).entries[0].set_aside, None, "{glob}");
            }
        }
    }

    #[test]
    fn a_host_is_matched_in_any_case_and_on_any_port() {
        let servers = index_of(Kind::Server, &["Spam.example", "two.example:81", "[::2]"]);
        let is_listed = |name| servers.find(&Subject::new(Kind::Server, name)).is_some();
        for name in [
            "spam.EXAMPLE",
            "spam.example.:8448",
            "two.example:81",
            "[::2]:80",
            "[::2]",
        ] {
            assert!(is_listed(name), "{name}");
        }
        for name in [
            "nospam.example",
            "a.spam.example",
            "two.example",
            "two.example:82",
        ] {
            assert!(!is_listed(name), "{name}");
        }
        let users = index_of(Kind::User, &["@*:spam.example", "@one:x.example"]);
        let is_listed = |id| users.find(&Subject::new(Kind::User, id)).is_some();
        assert!(is_listed("@a:SPAM.example:1") && !is_listed("@one:x.example:1"));
    }

    #[test]
    fn many_globs_for_one_server_all_hold_and_many_alike_are_bounded() {
        let globs = Vec::from_iter((0..5000).map(|number| format!("@s{number}x*:big.example")));
        let index = index_of(Kind::User, &globs);
        assert_eq!(index.in_force().count(), 5000);
        let last = Subject::new(Kind::User, "@s4999xy:big.example");
        assert!(index.find(&last).is_some());

        let globs = Vec::from_iter((1..200).map(|count| format!("*{}aaaa:*", "?".repeat(count))));
        let in_force = index_of(Kind::User, &globs).in_force().count();
        assert_eq!(in_force, MAX_GLOBS_PER_ANCHOR);
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(128))]

        #[test]
        fn the_index_finds_what_a_scan_finds(
            entities in prop::collection::vec("[@*][abAé*?]{0,5}:[ab*?]{1,4}(:1)?", 0..40),
            ids in prop::collection::vec("@[abAé]{0,5}:[ab]{1,4}(:1)?", 40),
        ) {
            let index = index_of(Kind::User, &entities);
            for id in ids {
                let subject = Subject::new(Kind::User, &id);
                let places = index.places_of_matches(&subject, MAX_TRIES).into_iter();
                let found = HashSet::from_iter(places.map(|place| index.entries[place].rule.label()));
                let scanned = index.scan(&subject).filter(|entry| entry.set_aside.is_none());
                prop_assert_eq!(found, HashSet::from_iter(scanned.map(|entry| entry.rule.label())));
            }
        }

        #[test]
        fn a_rule_that_matches_a_user_may_match_their_servers_ending(
            entities in prop::collection::vec("[@*][aA*?]{0,3}:?[abB*?]{0,3}(:1)?", 40),
            server in "[abB]{1,2}(:1)?",
            local_part in "[aA]{0,2}",
        ) {
            let index = index_of(Kind::User, &entities);
            let user = Subject::new(Kind::User, &format!("@{local_part}:{server}"));
            let endings = Subject::new(Kind::User, &format!(":{server}"));
            for Entry { rule, .. } in index.scan(&user) {
                prop_assert!(endings.for_globs().iter().any(|it| rule.may_match_ending(it)));
            }
        }
    }
}
