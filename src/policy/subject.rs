//! An ID that is looked up among rules, in each spelling that a rule may match.

use std::sync::OnceLock;

use aws_lc_rs::digest::{SHA256, digest};

use super::rule::{Hash, Kind, Rule};
use crate::matrix::{host_of, server_of};

/// A user ID, a server name, a room ID or an alias.
pub struct Subject {
    kind: Kind,
    as_written: String,
    /// The folded ID. If its server name has a port or a final dot, the same without them follows.
    spellings: Vec<String>,
    hashes: OnceLock<Vec<Hash>>,
}

/// The SHA-256 hash of a text.
pub fn sha256(text: &str) -> Hash {
    let mut hash = Hash::default();
    hash.copy_from_slice(digest(&SHA256, text.as_bytes()).as_ref());
    hash
}

impl Subject {
    /// Prepares an ID for lookups. Its hashes are computed only if a hashed rule needs them.
    pub fn new(kind: Kind, id: &str) -> Self {
        let mut spellings = vec![kind.fold(id)];
        let server = match kind {
            Kind::Server => id,
            Kind::User | Kind::Room => server_of(id),
        };
        let after_host = server.len() - host_of(server).len();
        if after_host > 0 {
            spellings.push(kind.fold(&id[..id.len() - after_host]));
        }
        Self {
            kind,
            as_written: id.to_owned(),
            spellings,
            hashes: OnceLock::new(),
        }
    }

    /// What a glob is tried on. A rule about a host must hold on any port that it moves to.
    pub fn for_globs(&self) -> &[String] {
        &self.spellings
    }

    /// What a literal entity must equal. The same name on another port is another user or room.
    pub fn for_literals(&self) -> &[String] {
        match self.kind {
            Kind::Server => &self.spellings,
            Kind::User | Kind::Room => &self.spellings[..1],
        }
    }

    /// Whether one rule matches it. This is slow beside a lookup in an index.
    pub fn is_matched_by(&self, rule: &Rule) -> bool {
        if let Some(literal) = rule.literal() {
            return self.for_literals().contains(&rule.kind.fold(literal));
        }
        if let Some(glob) = rule.pattern() {
            return self.for_globs().iter().any(|text| glob.matches(text));
        }
        rule.hash()
            .is_some_and(|hash| self.hashes().contains(&hash))
    }

    /// What a hashed rule must equal.
    pub fn hashes(&self) -> &[Hash] {
        self.hashes.get_or_init(|| {
            let mut hashes = Vec::from_iter(self.for_literals().iter().map(|text| sha256(text)));
            if self.as_written != self.spellings[0] {
                hashes.push(sha256(&self.as_written));
            }
            hashes
        })
    }
}
