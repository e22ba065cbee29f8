//! What admins can see of the lists and do about them, from a command or from the console.

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomOrAliasId, ServerName, UserId};
use serde::Serialize;

use super::{
    Policy,
    confirm::{WaitingBan, waiting_digest},
    index::{Entry, SetAside},
    quota::Quota,
    rule::{Kind, Recommendation},
    snapshot::{ListRules, Snapshot},
    subject::Subject,
};
use crate::{
    matrix::{Error, Result, server_of},
    rewrite::off_thread,
    room_blocks::{ListBlock, ListBlockState},
};

const MAX_MATCHES: usize = 100;
const MAX_ID_BYTES: usize = 1024;
const ALIAS_TIMEOUT: Duration = Duration::from_secs(10);

/// How one list stands. Each `_count` is the whole number, of which the list beside it has the first.
#[derive(Serialize)]
pub struct ListStatus {
    /// Its room, as the configuration names it.
    pub list: String,
    pub room_id: Option<String>,
    /// The earlier rooms whose rules count too, after an upgrade that is marked as a transition.
    pub also_read: Vec<String>,
    pub observe: bool,
    pub paused: bool,
    pub block_rooms: bool,
    /// When it was last read whole, in milliseconds since 1970.
    pub read_at: Option<i64>,
    pub problem: Option<String>,
    pub user_rules: usize,
    pub server_rules: usize,
    pub room_rules: usize,
    /// The rules that spare someone from the list's own bans.
    pub unban_rules: usize,
    pub malformed: usize,
    pub other_recommendations: usize,
    pub set_aside_count: usize,
    pub set_aside: Vec<RuleView>,
    pub blocked_count: usize,
    pub waiting_count: usize,
    /// The rooms whose blocks wait for `Policy::confirm`.
    pub waiting: Vec<String>,
    pub waiting_ban_count: usize,
    /// The rules against this server's users that wait likewise.
    pub waiting_bans: Vec<WaitingBan>,
    /// Tells these waiting rooms and rules from any others.
    pub waiting_digest: String,
    pub unblocked_count: usize,
    /// The rooms that the list wants blocked, and that an admin has unblocked.
    pub unblocked: Vec<String>,
}

impl ListStatus {
    /// Whether any block or ban waits for `Policy::confirm`, which takes only a list that is applied.
    pub fn has_waiting(&self) -> bool {
        !self.paused && !self.observe && self.waiting_count + self.waiting_ban_count > 0
    }
}

/// A rule, and whether it applies.
#[derive(Serialize)]
pub struct RuleView {
    pub list: String,
    pub kind: &'static str,
    /// An ID, a glob, or a hash after `sha256:`.
    pub entity: String,
    pub recommendation: &'static str,
    /// The list's own words.
    pub reason: Option<String>,
    /// In milliseconds since 1970.
    pub expires_at: Option<i64>,
    pub status: &'static str,
    /// Why it does not apply, for a person.
    pub why: Option<&'static str>,
}

/// The rules that match one ID.
#[derive(Serialize)]
pub struct Matches {
    pub id: String,
    /// Whether any of them applies.
    pub listed: bool,
    pub rules: Vec<RuleView>,
}

/// Whether a rule applies to an ID that it matches.
#[derive(Clone, Copy)]
pub(super) enum Status {
    InForce,
    SetAside(SetAside),
    Unbanned,
    Paused,
    Observed,
    Excepted,
    Trusted,
    BlocksOff,
    Waiting,
    Unblocked,
}

impl Status {
    /// Why none of a list's rules of one kind applies, if that is so.
    pub(super) fn of_idle(list: &ListRules, kind: Kind) -> Option<Self> {
        if list.record.is_paused {
            Some(Self::Paused)
        } else if list.settings.observe {
            Some(Self::Observed)
        } else {
            (kind == Kind::Room && !list.settings.block_rooms).then_some(Self::BlocksOff)
        }
    }
}

impl RuleView {
    pub(super) fn new(list: &ListRules, entry: &Entry, status: Status) -> Self {
        let (status, why) = match status {
            Status::InForce => ("in_force", None),
            Status::SetAside(reason) => ("set_aside", Some(reason.explanation())),
            Status::Unbanned => ("unbanned", Some("an unban in the same list lifts it")),
            Status::Paused => ("paused", Some("an admin has paused the list")),
            Status::Observed => ("observed", Some("the list is only observed")),
            Status::Excepted => ("excepted", Some("it is in `policy.exceptions`")),
            Status::Trusted => ("excepted", Some("the sender is trusted here")),
            Status::BlocksOff => ("blocks_off", Some("`block_rooms` is not set")),
            Status::Waiting => ("waiting", Some("an admin is yet to confirm it")),
            Status::Unblocked => ("unblocked", Some("an admin has unblocked the room")),
        };
        Self {
            list: list.name().to_owned(),
            kind: entry.rule.kind.name(),
            entity: entry.rule.label(),
            recommendation: match entry.rule.recommendation {
                Recommendation::Takedown => "takedown",
                _ if entry.rule.unban.is_some() => "unban",
                _ => "ban",
            },
            reason: entry.rule.reason.clone(),
            expires_at: entry.rule.expires_at,
            status,
            why,
        }
    }
}

/// An ID that an admin asks about.
struct Question {
    kind: Kind,
    id: String,
    /// The room's ID, if it is a room and that is known.
    room: Option<OwnedRoomId>,
    /// Each name that a rule could match it by, with the kind of such a rule.
    names: Vec<(Kind, String)>,
    /// The room's main alias, unless it is among `names`. Only globs and hashes are tried on it.
    main_alias: Option<String>,
}

/// The rules of a list that are set aside, each with its reason.
fn set_aside_in<'a>(list: &'a ListRules, quota: &Quota) -> Vec<(&'a Entry, SetAside)> {
    let mut found = Vec::new();
    for index in [&list.users, &list.servers, &list.rooms] {
        let entries = index.entries().iter();
        found.extend(entries.filter_map(|entry| Some((entry, entry.set_aside?))));
    }
    if !quota.service_rooms.is_empty() {
        for entry in list.rooms.entries() {
            let label = entry.rule.label();
            if entry.set_aside.is_none() && quota.service_rooms.values().any(|it| *it == label) {
                found.push((entry, SetAside::ServiceRoom));
            }
        }
    }
    found
}

impl Policy {
    /// How each configured list stands. Each list of rules or rooms in it has at most `limit` items.
    pub async fn lists(&self, limit: usize) -> Result<Vec<ListStatus>> {
        let snapshot = self.fresh_snapshot().await?;
        let blocks = self.context.room_blocks.get().list_blocks();
        let mut statuses = Vec::new();
        for list in &snapshot.lists {
            let quota = self.quotas.get(list.name()).unwrap_or_default();
            let rooms_that_are = |state: ListBlockState| {
                let fits = |it: &ListBlock| it.state == state && it.lists.contains(list.name());
                let rooms = blocks.iter().filter(|(_, block)| fits(block));
                Vec::from_iter(rooms.map(|(room, _)| room.to_string()))
            };
            let unblocked = rooms_that_are(ListBlockState::Unblocked);
            let set_aside = set_aside_in(list, &quota);
            let shown = set_aside.iter().take(limit);
            let shown =
                shown.map(|(entry, why)| RuleView::new(list, entry, Status::SetAside(*why)));
            let waiting = quota.waiting.iter().take(limit);
            statuses.push(ListStatus {
                list: list.name().to_owned(),
                room_id: list.record.room_id.as_ref().map(ToString::to_string),
                observe: snapshot
                    .settings
                    .list(list.name())
                    .is_some_and(|it| it.observe),
                also_read: list
                    .record
                    .also_read
                    .iter()
                    .map(ToString::to_string)
                    .collect(),
                paused: list.record.is_paused,
                block_rooms: list.settings.block_rooms,
                read_at: list.record.read_at,
                problem: list.record.problem.clone(),
                user_rules: list.counts.users,
                server_rules: list.counts.servers,
                room_rules: list.counts.rooms,
                unban_rules: list.counts.unbans,
                malformed: list.counts.malformed,
                other_recommendations: list.counts.other_recommendations,
                set_aside_count: set_aside.len(),
                set_aside: shown.collect(),
                blocked_count: rooms_that_are(ListBlockState::Blocked).len(),
                waiting_count: quota.waiting.len(),
                waiting: waiting.map(ToString::to_string).collect(),
                waiting_ban_count: list.local_bans.waiting.len(),
                waiting_bans: WaitingBan::all_in(&list.local_bans).take(limit).collect(),
                waiting_digest: waiting_digest(&quota, &list.local_bans),
                unblocked_count: unblocked.len(),
                unblocked: unblocked.into_iter().take(limit).collect(),
            });
        }
        Ok(statuses)
    }

    /// The first hundred rules that match a user ID, a server name, a room ID or an alias.
    pub async fn matches(&self, id: &str) -> Result<Matches> {
        let question = Arc::new(self.question(id.trim()).await?);
        let snapshot = self.fresh_snapshot().await?;
        let mut rules = Vec::new();
        for (number, list) in snapshot.lists.iter().enumerate() {
            let status = self.status_in(&snapshot, list, &question);
            let is_local = question.kind == Kind::User && snapshot.is_local(&question.id);
            let (snapshot, question) = (snapshot.clone(), question.clone());
            let scan = move || matches_in(&snapshot.lists[number], &question, status, is_local);
            rules.extend(off_thread(usize::MAX, scan).await?);
        }
        rules.sort_by_key(|rule| rule.why.is_some());
        rules.truncate(MAX_MATCHES);
        Ok(Matches {
            id: question.id.clone(),
            listed: rules.iter().any(|rule| rule.why.is_none()),
            rules,
        })
    }

    async fn question(&self, id: &str) -> Result<Question> {
        let unusable = || Error::invalid("That is no user ID, server name, room ID or alias.");
        if id.len() > MAX_ID_BYTES {
            return Err(unusable());
        }
        let (mut room, mut names) = (None, Vec::new());
        let kind = if UserId::parse(id).is_ok() {
            names.push((Kind::Server, server_of(id).to_owned()));
            Kind::User
        } else if let Ok(name) = RoomOrAliasId::parse(id) {
            let lookup = self.context.homeserver.resolve(&name);
            if let Ok(Ok(Some(found))) = tokio::time::timeout(ALIAS_TIMEOUT, lookup).await {
                names.push((Kind::Room, found.to_string()));
                for (alias, target) in self.aliases.entries() {
                    if *target == found {
                        names.push((Kind::Room, alias));
                    }
                }
                room = Some(found);
            }
            names.retain(|(_, name)| name != id);
            Kind::Room
        } else if ServerName::parse(id).is_ok() {
            Kind::Server
        } else {
            return Err(unusable());
        };
        names.push((kind, id.to_owned()));
        let mut main_alias = None;
        if let Some(room) = &room {
            let lookup = self.context.homeserver.room_names(room);
            if let Ok(Ok(found)) = tokio::time::timeout(ALIAS_TIMEOUT, lookup).await {
                main_alias = found
                    .alias
                    .filter(|alias| names.iter().all(|(_, name)| name != alias));
            }
        }
        Ok(Question {
            kind,
            id: id.to_owned(),
            room,
            names,
            main_alias,
        })
    }

    /// The status of any rule of this list that matches the ID and is not set aside.
    fn status_in(&self, snapshot: &Snapshot, list: &ListRules, question: &Question) -> Status {
        let Question { kind, id, room, .. } = question;
        let id = room.as_ref().map_or(id.as_str(), |room| room.as_str());
        if snapshot.settings.exceptions.cover(*kind, id) {
            return Status::Excepted;
        }
        if *kind == Kind::User && self.context.sender_rules.is_trusted(id) {
            return Status::Trusted;
        }
        if let Some(status) = Status::of_idle(list, *kind) {
            return status;
        }
        let Some(room) = room else {
            return Status::InForce;
        };
        let block = self.context.room_blocks.get().list_block(room);
        let quota = self.quotas.get(list.name()).unwrap_or_default();
        if snapshot.is_service_room(&self.context, room) {
            Status::SetAside(SetAside::ServiceRoom)
        } else if block.is_some_and(|block| block.state == ListBlockState::Unblocked) {
            Status::Unblocked
        } else if quota.waiting.contains(room) {
            Status::Waiting
        } else {
            Status::InForce
        }
    }
}

/// Whether a rule that would have this status is a ban that waits, where it matches a local user.
pub(super) fn waits(list: &ListRules, entry: &Entry, status: Status) -> bool {
    matches!(status, Status::InForce)
        && entry.rule.kind == Kind::User
        && list.local_bans.is_waiting(&entry.rule.key())
}

/// The list's rules that match, with `status` for those that are neither set aside nor lifted.
fn matches_in(
    list: &ListRules,
    question: &Question,
    status: Status,
    is_local: bool,
) -> Vec<RuleView> {
    let mut views = Vec::new();
    let mut add = |mut entries: Vec<&Entry>, name: &str, subject: &Subject| {
        let is_lifted = |entry: &Entry| match &question.room {
            Some(room) => list.unbans.lift_for_room(&entry.rule, room, name),
            None => list.unbans.lift(&entry.rule, subject),
        };
        entries.sort_by_cached_key(|entry| entry.set_aside.is_some() || is_lifted(entry));
        for entry in entries.into_iter().take(MAX_MATCHES) {
            let status = match entry.set_aside {
                Some(reason) => Status::SetAside(reason),
                None if is_lifted(entry) => Status::Unbanned,
                None if is_local && waits(list, entry, status) => Status::Waiting,
                None => status,
            };
            views.push(RuleView::new(list, entry, status));
        }
    };
    for (kind, name) in &question.names {
        let subject = Subject::new(*kind, name);
        let entries = Vec::from_iter(list.index(*kind).scan(&subject));
        add(entries, name, &subject);
    }
    if let Some(alias) = &question.main_alias {
        let subject = Subject::new(Kind::Room, alias);
        let mut entries = Vec::from_iter(list.rooms.scan(&subject));
        entries.retain(|entry| entry.rule.literal().is_none());
        add(entries, alias, &subject);
    }
    views
}
