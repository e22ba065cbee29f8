//! Turns a user as people write one into the ID of an active account.

use std::collections::BTreeSet;

use super::rows::tidy;

/// The accounts that a notice can go to.
pub struct Directory {
    pub server: String,
    pub active: BTreeSet<String>,
}

impl Directory {
    /// The ID of the account that a full ID or a localpart names, or else what is wrong with it.
    pub fn find(&self, text: &str) -> Result<String, String> {
        let name = tidy(text);
        let localpart = name.strip_prefix('@').unwrap_or(name);
        let (localpart, server) = localpart
            .split_once(':')
            .unwrap_or((localpart, &self.server));
        if localpart.is_empty() || localpart.contains(|it: char| it.is_whitespace() || it == '@') {
            return Err(format!(
                "{name:?} is not a user ID; write it as @name:{} or as name",
                self.server
            ));
        }
        if !server.eq_ignore_ascii_case(&self.server) {
            return Err(format!(
                "{name:?} is not on {}; a notice can only go to this server's users",
                self.server
            ));
        }
        let spellings = [localpart.to_owned(), localpart.to_lowercase()]
            .map(|localpart| format!("@{localpart}:{}", self.server));
        spellings
            .into_iter()
            .find(|user| self.active.contains(user))
            .ok_or_else(|| format!("{name:?} has no active account; correct or remove it"))
    }

    /// Whether the text names an active account.
    pub(super) fn has(&self, text: &str) -> bool {
        self.find(text).is_ok()
    }

    /// Whether `other` names a user, and not the one that `cell` names.
    pub(super) fn is_someone_else(&self, cell: &str, other: &str) -> bool {
        match self.find(other) {
            Ok(user) => self.find(cell) != Ok(user),
            Err(_) => other.starts_with('@'),
        }
    }
}
