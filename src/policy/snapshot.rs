//! All rules at one moment, indexed and with the safeguards applied. A snapshot never changes: a
//! change to a list or to the settings makes a new one.

use std::sync::Arc;

use ruma_common::RoomId;

use super::{
    breadth::made_up_ids_on,
    index::{Index, SetAside},
    local_bans::LocalBans,
    rule::{Kind, Recommendation, Rule},
    settings::{List, Settings},
    stored::{ListRecord, Shard, StoredLists},
    subject::Subject,
    unbans::Unbans,
};
use crate::{
    context::Context,
    matrix::{now_ms, server_of},
    sender_rules::{Listing, NamedStaff},
};

/// What a snapshot is made of. Gathering it is quick, and indexing it is not.
pub struct Sources {
    version: u64,
    settings: Arc<Settings>,
    lists: Vec<StoredList>,
    safeguards: Safeguards,
}

/// What no rule may match.
pub struct Safeguards {
    /// This server's name, once Synapse has been asked.
    pub server_name: Option<String>,
    staff: Vec<String>,
    /// The lists' own rooms, by ID and by alias.
    list_rooms: Vec<String>,
}

struct StoredList {
    settings: List,
    record: Arc<ListRecord>,
    shards: Vec<Arc<Shard>>,
    local_bans: Arc<LocalBans>,
    /// The time by which its rules have expired or not.
    now: i64,
}

/// One list in a snapshot.
pub struct ListRules {
    pub settings: List,
    pub record: Arc<ListRecord>,
    pub local_bans: Arc<LocalBans>,
    pub users: Index,
    pub servers: Index,
    pub rooms: Index,
    pub unbans: Unbans,
    pub counts: Counts,
}

/// How many rules of each sort a list has.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// This and the next two leave out the rules that are set aside.
    pub users: usize,
    pub servers: usize,
    pub rooms: usize,
    /// The room rules that are globs or hashes, and so do not say which rooms they mean.
    pub indirect_rooms: usize,
    pub unbans: usize,
    pub set_aside: usize,
    pub malformed: usize,
    pub other_recommendations: usize,
}

/// The configured lists, in the order of the configuration.
pub struct Snapshot {
    /// The value of `StoredLists::version` that it reflects.
    pub version: u64,
    /// When the first of its rules expires.
    pub next_expiry: Option<i64>,
    pub settings: Arc<Settings>,
    pub lists: Vec<ListRules>,
    /// This server's name, once Synapse has been asked.
    pub server_name: Option<String>,
    /// Whether any rule in force could match a user of this server.
    pub may_list_local_users: bool,
    /// The lists' own rooms, by ID and by alias.
    list_rooms: Vec<String>,
}

impl Safeguards {
    /// Takes them from the settings and the store as they are now.
    pub fn gather(context: &Context, stored: &StoredLists) -> Self {
        let named = context.settings::<NamedStaff>();
        let mut staff = Vec::from_iter(named.0.iter().map(ToString::to_string));
        let mut server_name = None;
        if let Some(record) = stored.staff() {
            server_name = Some(server_of(&record.service_account).to_owned());
            staff.push(record.service_account.clone());
            staff.extend(record.admins.iter().cloned());
        }
        let mut list_rooms = Vec::new();
        for list in &context.settings::<Settings>().lists {
            let record = stored.list(list.name());
            let ids = record.resolved_to.iter().chain(&record.room_id);
            list_rooms.push(list.name().to_owned());
            list_rooms.extend(ids.chain(&record.earlier_rooms).map(ToString::to_string));
        }
        Self {
            server_name,
            staff,
            list_rooms,
        }
    }

    /// Indexes rules of one kind, and sets aside those that would harm this server.
    pub fn index(&self, kind: Kind, rules: impl Iterator<Item = Arc<Rule>>) -> Index {
        let mut index = Index::new(kind, rules);
        if let Some(server) = &self.server_name {
            index.set_aside_matches(&made_up_ids_on(kind, server), SetAside::ThisServer);
        }
        let (ids, reason) = match kind {
            Kind::User => (self.staff.clone(), SetAside::Staff),
            Kind::Server => {
                let servers = self.staff.iter().map(|user| server_of(user).to_owned());
                (servers.collect(), SetAside::Staff)
            }
            Kind::Room => (self.list_rooms.clone(), SetAside::ServiceRoom),
        };
        let subjects = Vec::from_iter(ids.iter().map(|id| Subject::new(kind, id)));
        index.set_aside_matches(&subjects, reason);
        index
    }
}

impl Sources {
    /// Takes the stored copy and the settings as they are now.
    pub fn gather(context: &Context, stored: &StoredLists) -> Self {
        // Read first, so that a change during the gathering leads to another snapshot.
        let version = *stored.version.borrow();
        let settings = context.settings::<Settings>();
        let lists = settings.lists.iter().map(|list| StoredList {
            settings: List {
                observe: list.observe || stored.list(list.name()).is_paused,
                ..list.clone()
            },
            record: stored.list(list.name()),
            shards: stored.shards(list.name()),
            // Read after the shards, since a rule is made to wait before it is stored.
            local_bans: stored.local_bans.get(list.name()).unwrap_or_default(),
            now: now_ms(),
        });
        Self {
            version,
            lists: lists.collect(),
            settings,
            safeguards: Safeguards::gather(context, stored),
        }
    }

    fn index_list(&self, list: &StoredList) -> ListRules {
        let indexes = [Kind::User, Kind::Server, Kind::Room].map(|kind| {
            let rules = list.rules().filter(|rule| rule.kind == kind);
            self.safeguards.index(kind, rules.cloned())
        });
        let entries = indexes.iter().flat_map(Index::entries);
        let set_aside = entries.filter(|entry| entry.set_aside.is_some()).count();
        let [users, servers, rooms] = indexes;
        let count = |wanted: Recommendation| {
            let skipped = list.rules().filter(|rule| rule.unban.is_none());
            skipped.filter(|rule| rule.recommendation == wanted).count()
        };
        let unbans = Unbans::new(list.rules());
        let indirect = rooms.in_force().filter(|rule| rule.literal().is_none());
        let counts = Counts {
            users: users.in_force().count(),
            servers: servers.in_force().count(),
            rooms: rooms.in_force().count(),
            indirect_rooms: indirect.count(),
            unbans: unbans.count(),
            set_aside,
            malformed: count(Recommendation::Malformed),
            other_recommendations: count(Recommendation::Other),
        };
        ListRules {
            settings: list.settings.clone(),
            record: list.record.clone(),
            local_bans: list.local_bans.clone(),
            users,
            servers,
            rooms,
            unbans,
            counts,
        }
    }

    /// Makes the snapshot. With many rules this is too slow for the runtime's own threads.
    pub fn into_snapshot(self) -> Snapshot {
        let lists = Vec::from_iter(self.lists.iter().map(|it| self.index_list(it)));
        let rules = self.lists.iter().flat_map(StoredList::rules);
        Snapshot {
            version: self.version,
            next_expiry: rules.filter_map(|rule| rule.expires_at).min(),
            may_list_local_users: self.may_list_local_users(&lists),
            lists,
            list_rooms: self.safeguards.list_rooms,
            server_name: self.safeguards.server_name,
            settings: self.settings,
        }
    }

    /// Only user rules count, because a server rule that matches this server is set aside.
    fn may_list_local_users(&self, lists: &[ListRules]) -> bool {
        let Some(server) = &self.safeguards.server_name else {
            return true;
        };
        let endings = Subject::new(Kind::User, &format!(":{server}"));
        let applied = lists.iter().filter(|list| !list.settings.observe);
        let mut rules = applied.flat_map(|list| list.users.in_force());
        rules.any(|rule| {
            endings
                .for_globs()
                .iter()
                .any(|it| rule.may_match_ending(it))
        })
    }
}

impl StoredList {
    /// The rules that have not expired.
    fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        let rules = self.shards.iter().flat_map(|shard| shard.values());
        rules.filter(|rule| rule.holds_at(self.now))
    }
}

impl ListRules {
    /// The list's name.
    pub fn name(&self) -> &str {
        self.settings.name()
    }

    /// Its rules of one kind.
    pub fn index(&self, kind: Kind) -> &Index {
        match kind {
            Kind::User => &self.users,
            Kind::Server => &self.servers,
            Kind::Room => &self.rooms,
        }
    }

    /// Its ban on a user or a server, unless it also spares them.
    fn ban_on(&self, kind: Kind, subject: &Subject, is_local: bool) -> Option<&Arc<Rule>> {
        let has_waiting = is_local && self.local_bans.has_waiting();
        let applies = |rule: &Rule| !has_waiting || !self.local_bans.is_waiting(&rule.key());
        // An unban that lifts the first ban that is found also lifts any other.
        let ban = self.index(kind).find_among(subject, applies)?;
        (!self.unbans.lift(ban, subject)).then_some(ban)
    }
}

impl Snapshot {
    /// Whether any user or server rule is in force.
    pub fn has_bans(&self) -> bool {
        let mut lists = self.lists.iter();
        lists.any(|list| !list.settings.observe && list.counts.users + list.counts.servers > 0)
    }

    /// Whether the user is on this server.
    pub fn is_local(&self, user: &str) -> bool {
        self.server_name.as_deref() == Some(server_of(user))
    }

    /// The rule in force against a user or their server, unless the settings make an exception.
    /// `is_paused` knows of the lists that have been paused since the snapshot was made.
    pub fn ban_on(&self, user: &str, is_paused: impl Fn(&str) -> bool) -> Option<Listing> {
        let as_user = Subject::new(Kind::User, user);
        let as_server = Subject::new(Kind::Server, server_of(user));
        let is_local = self.is_local(user);
        for list in self.lists.iter().filter(|list| !list.settings.observe) {
            let rule = list.ban_on(Kind::User, &as_user, is_local);
            let Some(rule) = rule.or_else(|| list.ban_on(Kind::Server, &as_server, is_local))
            else {
                continue;
            };
            if is_paused(list.name()) {
                continue;
            }
            if self.settings.exceptions.cover(Kind::User, user) {
                return None;
            }
            return Some(Listing {
                list: list.name().to_owned(),
                rule: rule.label(),
            });
        }
        None
    }

    /// The lists whose room rules are acted on.
    pub fn lists_that_block(&self) -> impl Iterator<Item = &ListRules> {
        let lists = self.lists.iter();
        lists.filter(|list| list.settings.makes_blocks())
    }

    /// Whether any room rule that is acted on is a glob or a hash.
    pub fn has_indirect_room_rules(&self) -> bool {
        let mut lists = self.lists_that_block();
        lists.any(|list| list.counts.indirect_rooms > 0)
    }

    /// Whether the room is a list, a notice room or a report room.
    pub fn is_service_room(&self, context: &Context, room: &RoomId) -> bool {
        let is_list = self.list_rooms.iter().any(|list| list == room.as_str());
        is_list || context.room_roles.is_official(room)
    }
}
