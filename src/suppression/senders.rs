//! Who is trusted and who is listed: in the configuration file, in the store, or by a policy list.

use std::{borrow::Cow, sync::Arc};

use foldhash::HashMap;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::{Settings, Suppression};
use crate::{
    config::values,
    context::Context,
    matrix::{Error, Result, host_of, now_ms, server_of},
    sender_rules::{KnowsSenders, Listing},
    store::Mirror,
};

const MAX_STORED: usize = 10_000;
const MAX_PATTERN: usize = 255;
const WILDCARDS: [char; 2] = ['*', '?'];

/// What the staff have said about a sender. Trust wins where both apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Trusted,
    Listed,
}

/// One trusted or listed pattern.
#[derive(Serialize)]
pub struct SenderEntry {
    /// A user ID, a server name, or a glob of either.
    pub pattern: String,
    pub standing: Standing,
    /// Who stored it. It is `None` for an entry of the configuration file.
    pub by: Option<String>,
    pub at: Option<i64>,
}

/// A record in the store. Its key is the pattern.
#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    standing: Standing,
    by: String,
    at: i64,
}

/// A user's server in lower case, whole and as a bare host.
struct ServerName<'a>(Cow<'a, str>);

impl<'a> ServerName<'a> {
    fn of(user: &'a str) -> Self {
        let server = server_of(user);
        if server.bytes().any(|byte| byte.is_ascii_uppercase()) {
            Self(server.to_ascii_lowercase().into())
        } else {
            Self(server.into())
        }
    }

    fn forms(&self) -> [&str; 2] {
        [&self.0, host_of(&self.0)]
    }

    fn matches(&self, glob: &WildMatch) -> bool {
        self.forms().iter().any(|form| glob.matches(form))
    }
}

/// The stored patterns of one standing, ready for matching.
#[derive(Default)]
struct Patterns {
    exact: foldhash::HashSet<String>,
    globs: HashMap<String, WildMatch>,
}

impl Patterns {
    fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.globs.is_empty()
    }

    fn insert(&mut self, pattern: &str) {
        if pattern.contains(WILDCARDS) {
            self.globs
                .insert(pattern.to_owned(), WildMatch::new(pattern));
        } else {
            self.exact.insert(pattern.to_owned());
        }
    }

    fn remove(&mut self, pattern: &str) {
        self.exact.remove(pattern);
        self.globs.remove(pattern);
    }

    /// A pattern that matches the user or their server.
    fn find(&self, user: &str) -> Option<&String> {
        if self.is_empty() {
            return None;
        }
        let server = ServerName::of(user);
        let [with_port, host] = server.forms();
        for name in [user, with_port, host] {
            if let Some(pattern) = self.exact.get(name) {
                return Some(pattern);
            }
        }
        let fits = |(pattern, glob): &(&String, &WildMatch)| {
            if pattern.starts_with('@') {
                glob.matches(user)
            } else {
                server.matches(glob)
            }
        };
        self.globs.iter().find(fits).map(|(pattern, _)| pattern)
    }
}

/// The entry of `listed_senders` or `listed_servers` that matches the user.
fn ban_in_file(settings: &Settings, user: &str) -> Option<Listing> {
    let ban = |key: &str, glob: &WildMatch| Listing {
        list: format!("suppression.{key}"),
        rule: glob.to_string(),
    };
    if let Some(glob) = settings.listed_senders.iter().find(|it| it.matches(user)) {
        return Some(ban("listed_senders", glob));
    }
    let server = ServerName::of(user);
    let glob = settings
        .listed_servers
        .iter()
        .find(|it| server.matches(it))?;
    Some(ban("listed_servers", glob))
}

/// The form in which a pattern that somebody has typed is stored.
fn parse_pattern(text: &str) -> Result<String> {
    let is_in_server_name = |it: char| it.is_ascii_alphanumeric() || ".:-_[]*?".contains(it);
    let pattern = if text.starts_with('@') {
        if text.contains(WILDCARDS) {
            values::user_glob(text).map_err(Error::invalid)?;
        } else {
            values::user(text).map_err(Error::invalid)?;
        }
        text.to_owned()
    } else if !text.is_empty() && text.chars().all(is_in_server_name) {
        text.to_ascii_lowercase()
    } else {
        return Err(Error::invalid(
            "Name a user as \"@name:example.org\", or a server as \"example.org\". Either may hold * and ?.",
        ));
    };
    if pattern.len() > MAX_PATTERN {
        return Err(Error::invalid("A pattern can have at most 255 bytes."));
    }
    if !pattern.contains(char::is_alphanumeric) {
        return Err(Error::invalid("That pattern would match everyone."));
    }
    Ok(pattern)
}

/// All that is known about senders before they send anything. Each answer comes from memory.
pub struct Senders {
    context: Arc<Context>,
    stored: Arc<Mirror<Stored>>,
    /// Indexed by `Standing`.
    patterns: Arc<RwLock<[Patterns; 2]>>,
}

impl Senders {
    /// Follows the patterns in the store.
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        let patterns = Arc::<RwLock<[Patterns; 2]>>::default();
        let (index, shared) = (patterns.clone(), context.clone());
        let observer =
            move |pattern: &str, old: Option<&Arc<Stored>>, new: Option<&Arc<Stored>>| {
                let mut index = index.write();
                if let Some(old) = old {
                    index[old.standing as usize].remove(pattern);
                }
                if let Some(new) = new {
                    index[new.standing as usize].insert(pattern);
                }
                shared.sender_rules.note_change();
            };
        Arc::new(Self {
            context: context.clone(),
            stored: context.store.observed_mirror("sender_standing", observer),
            patterns,
        })
    }

    fn stored_pattern(&self, user: &str, standing: Standing) -> Option<String> {
        self.patterns.read()[standing as usize].find(user).cloned()
    }
}

impl KnowsSenders for Senders {
    fn has_bans(&self) -> bool {
        let settings = self.context.settings::<Settings>();
        let in_file = !settings.listed_senders.is_empty() || !settings.listed_servers.is_empty();
        // Every reply comes by here, so an empty store takes no lock.
        let in_store = || !self.patterns.read()[Standing::Listed as usize].is_empty();
        in_file || !self.stored.is_empty() && in_store()
    }

    fn ban_on(&self, user: &str) -> Option<Listing> {
        if let Some(ban) = ban_in_file(&self.context.settings::<Settings>(), user) {
            return Some(ban);
        }
        Some(Listing {
            list: "the stored list".into(),
            rule: self.stored_pattern(user, Standing::Listed)?,
        })
    }

    fn is_trusted(&self, user: &str) -> bool {
        let settings = self.context.settings::<Settings>();
        settings.trusted_senders.iter().any(|it| it.matches(user))
            || !self.stored.is_empty() && self.stored_pattern(user, Standing::Trusted).is_some()
    }
}

impl Suppression {
    /// Whether the user is trusted or listed, by the file, the store or a policy list.
    pub fn standing_of(&self, user: &str) -> Option<Standing> {
        if self.senders.is_trusted(user) {
            return Some(Standing::Trusted);
        }
        self.context
            .sender_rules
            .ban_on(user)
            .map(|_| Standing::Listed)
    }

    /// The patterns in the configuration file and in the store, in alphabetical order.
    pub fn sender_entries(&self) -> Vec<SenderEntry> {
        let (settings, mut entries) = (self.settings(), Vec::new());
        for (globs, standing) in [
            (&settings.trusted_senders, Standing::Trusted),
            (&settings.listed_senders, Standing::Listed),
            (&settings.listed_servers, Standing::Listed),
        ] {
            entries.extend(globs.iter().map(|glob| SenderEntry {
                pattern: glob.to_string(),
                standing,
                by: None,
                at: None,
            }));
        }
        for (pattern, stored) in self.senders.stored.entries() {
            entries.push(SenderEntry {
                pattern,
                standing: stored.standing,
                by: Some(stored.by.clone()),
                at: Some(stored.at),
            });
        }
        entries.sort_by(|one, other| one.pattern.cmp(&other.pattern));
        entries
    }

    /// Trusts or lists a user, a server or a glob, in place of what is stored for that pattern.
    pub async fn set_standing(&self, actor: &str, pattern: &str, standing: Standing) -> Result<()> {
        let (pattern, stored) = (parse_pattern(pattern)?, &self.senders.stored);
        if stored.len() >= MAX_STORED && !stored.contains(&pattern) {
            return Err(Error::invalid(format!(
                "The store holds {MAX_STORED} patterns already. Remove some, or follow a policy list."
            )));
        }
        let action = match standing {
            Standing::Trusted => "suppression.trust",
            Standing::Listed => "suppression.list",
        };
        self.context.store.audit(actor, action, &pattern).await?;
        let record = Stored {
            standing,
            by: actor.to_owned(),
            at: now_ms(),
        };
        stored.update(&pattern, |_| Some(record.clone())).await?;
        self.context.store.let_servers_catch_up().await;
        Ok(())
    }

    /// Removes what `set_standing` has stored. It fails for a pattern that is not stored so.
    pub async fn remove_standing(
        &self,
        actor: &str,
        pattern: &str,
        standing: Standing,
    ) -> Result<()> {
        let (pattern, stored) = (parse_pattern(pattern)?, &self.senders.stored);
        let (action, word) = match standing {
            Standing::Trusted => ("suppression.untrust", "trusted"),
            Standing::Listed => ("suppression.unlist", "listed"),
        };
        let record = stored.refresh(&pattern).await?;
        if record.is_none_or(|record| record.standing != standing) {
            return Err(Error::not_found(format!(
                "{pattern} is not {word} in the store. An entry of the configuration file is removed there."
            )));
        }
        self.context.store.audit(actor, action, &pattern).await?;
        stored.update(&pattern, |_| None).await?;
        self.context.store.let_servers_catch_up().await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_and_the_store_match_alike() {
        let settings = Settings::example(
            "[suppression]\nlisted_senders = ['@spam*:*', '@eve:a']\nlisted_servers = ['*.Bad.test', 'worse.test']",
        );
        let mut stored = Patterns::default();
        for pattern in ["@spam*:*", "@eve:a", "*.Bad.test", "worse.test"] {
            stored.insert(&parse_pattern(pattern).unwrap());
        }
        for (user, rule) in [
            ("@spammer:a", Some("@spam*:*")),
            ("@eve:a", Some("@eve:a")),
            ("@a:x.BAD.test:8448", Some("*.bad.test")),
            ("@a:Worse.test:1", Some("worse.test")),
            ("@a:worse.test.:1", Some("worse.test")),
            ("@a:notbad.test", None),
            ("@eve:ab", None),
        ] {
            let in_file = ban_in_file(&settings, user).map(|ban| ban.rule);
            assert_eq!(in_file.as_deref(), rule, "{user}");
            assert_eq!(stored.find(user).map(String::as_str), rule, "{user}");
        }
    }

    #[test]
    fn a_pattern_that_names_nobody_or_everyone_is_refused() {
        for text in [
            "",
            "*",
            "@*:*",
            "*.*",
            "@name",
            "!room:a",
            "a b",
            "https://a/",
        ] {
            assert!(parse_pattern(text).is_err(), "{text}");
        }
    }
}
