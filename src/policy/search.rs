//! A list's rules, page by page, for an admin to read and search.

use super::{
    Policy, RuleView,
    index::Entry,
    review::{Status, waits},
    rule::Kind,
    snapshot::ListRules,
    subject::Subject,
};
use crate::{
    matrix::{Error, Result, server_of},
    rewrite::off_thread,
};

/// No ID or reason is longer.
const MAX_QUERY_BYTES: usize = 1024;

/// Some of the rules that a search has found.
pub struct FoundRules {
    pub rules: Vec<RuleView>,
    /// How many there are on all pages.
    pub total: usize,
}

/// The rules whose entity or reason holds the text, and those that match it if it is an ID.
fn find<'a>(list: &'a ListRules, text: &str) -> Vec<&'a Entry> {
    let folded = text.to_lowercase();
    let holds = |it: &str| it.to_lowercase().contains(&folded);
    let mut found = Vec::new();
    for kind in [Kind::User, Kind::Server, Kind::Room] {
        let id = match (kind, text.chars().next()) {
            (Kind::Server, Some('@')) => Some(server_of(text)),
            (Kind::User, Some('@')) | (Kind::Room, Some('!' | '#')) => Some(text),
            (Kind::Server, Some(first)) if first.is_alphanumeric() => Some(text),
            _ => None,
        };
        let subject = id.map(|id| Subject::new(kind, id));
        for index in [list.index(kind), list.unbans.index(kind)] {
            found.extend(index.entries().iter().filter(|Entry { rule, .. }| {
                holds(&rule.label())
                    || rule.reason.as_deref().is_some_and(holds)
                    || subject
                        .as_ref()
                        .is_some_and(|subject| subject.is_matched_by(rule))
            }));
        }
    }
    found.sort_by_cached_key(|entry| (entry.rule.kind as u8, entry.rule.label()));
    found
}

impl Policy {
    /// Searches the rules of one list. An empty text finds them all.
    pub async fn search(
        &self,
        list: &str,
        text: &str,
        skip: usize,
        limit: usize,
    ) -> Result<FoundRules> {
        self.require_list(list)?;
        if text.len() > MAX_QUERY_BYTES {
            return Err(Error::invalid("The search is too long. Shorten it."));
        }
        let snapshot = self.fresh_snapshot().await?;
        let quota = self.quotas.get(list).unwrap_or_default();
        let (name, text) = (list.to_owned(), text.to_owned());
        let search = move || {
            let list = snapshot.lists.iter().find(|list| list.name() == name)?;
            let view = |entry: &Entry| {
                let rule = &entry.rule;
                let literal = rule.literal().filter(|_| rule.unban.is_none());
                let status = Status::of_idle(list, rule.kind).unwrap_or(Status::InForce);
                let status = match (entry.set_aside, literal) {
                    (Some(reason), _) => Status::SetAside(reason),
                    (_, Some(id)) if snapshot.settings.exceptions.cover(rule.kind, id) => {
                        Status::Excepted
                    }
                    (_, Some(id)) if list.unbans.lift(rule, &Subject::new(rule.kind, id)) => {
                        Status::Unbanned
                    }
                    (_, Some(id)) if quota.waiting.iter().any(|room| room == id) => Status::Waiting,
                    _ if rule.unban.is_none() && waits(list, entry, status) => Status::Waiting,
                    _ => status,
                };
                RuleView::new(list, entry, status)
            };
            let found = find(list, &text);
            let rules = found
                .iter()
                .copied()
                .skip(skip)
                .take(limit)
                .map(view)
                .collect();
            Some(FoundRules {
                rules,
                total: found.len(),
            })
        };
        let found = off_thread(usize::MAX, search).await?;
        found.ok_or(Error::Busy("The lists are being reloaded. Try again."))
    }
}
