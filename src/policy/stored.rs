//! The stored copy of the lists, which every process mirrors.
//!
//! A list's rules are spread over 256 records, called shards. One change rewrites one of them, and
//! a start reads few rows.

use std::{collections::BTreeMap, sync::Arc};

use ruma_common::OwnedRoomId;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::sync::watch;

use super::{local_bans::LocalBans, rule::Rule, subject::sha256};
use crate::{
    matrix::Result,
    store::{Mirror, Store, Subscriber},
};

/// The most rules that are kept of one list, malformed ones included.
pub const MAX_RULES: usize = 200_000;
const STAFF_KEY: &str = "server";

/// Rules by `rule_key`.
pub type Shard = BTreeMap<String, Arc<Rule>>;

/// The key of a rule among those of its list.
pub fn rule_key(event_type: &str, state_key: &str) -> String {
    format!("{event_type} {state_key}")
}

/// The number of the shard that holds a rule.
pub fn shard_of(rule_key: &str) -> u8 {
    sha256(rule_key)[0]
}

fn shard_key(list: &str, number: u8) -> String {
    format!("{list}/{number:02x}")
}

/// How the following of one list stands.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ListRecord {
    /// The room that the configured name last led to.
    pub resolved_to: Option<OwnedRoomId>,
    /// The room that is followed. After an upgrade it is a successor of `resolved_to`.
    pub room_id: Option<OwnedRoomId>,
    /// The room from which the stored rules were read.
    pub rules_from: Option<OwnedRoomId>,
    /// The rooms that `room_id` has replaced.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub earlier_rooms: Vec<OwnedRoomId>,
    /// Those of them that are in a transition, and so were read too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub also_read: Vec<OwnedRoomId>,
    /// When it was last read whole, in milliseconds since 1970.
    pub read_at: Option<i64>,
    pub problem: Option<String>,
    /// Whether an admin has paused it. It is then treated as a list that is only observed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_paused: bool,
}

/// The accounts that Synapse knows as staff. They are stored so that the safeguards hold while
/// Synapse is away.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StaffRecord {
    pub service_account: String,
    pub admins: Vec<String>,
}

/// How many rules a write has changed.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Difference {
    pub written: usize,
    pub ended: usize,
}

/// The records from which a snapshot is made.
pub struct StoredLists {
    /// By the list's name.
    pub lists: Arc<Mirror<ListRecord>>,
    /// By the list's name.
    pub local_bans: Arc<Mirror<LocalBans>>,
    shards: Arc<Mirror<Shard>>,
    staff: Arc<Mirror<StaffRecord>>,
    /// Counts the changes to all of these, by any process.
    pub version: watch::Sender<u64>,
}

/// A mirror that adds one to `version` for each record that changes.
pub fn counted_mirror<V>(
    store: &Store,
    kind: &'static str,
    version: &watch::Sender<u64>,
) -> Arc<Mirror<V>>
where
    V: PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static,
{
    let version = version.clone();
    store.observed_mirror(kind, move |_, old: Option<&Arc<V>>, new| {
        if old != new {
            version.send_modify(|version| *version += 1);
        }
    })
}

impl StoredLists {
    /// Makes the mirrors, which are empty until the store loads them.
    pub fn new(store: &Store) -> Self {
        let version = watch::Sender::new(0);
        Self {
            lists: counted_mirror(store, "policy_list", &version),
            local_bans: counted_mirror(store, "policy_local_bans", &version),
            shards: counted_mirror(store, "policy_rules", &version),
            staff: counted_mirror(store, "policy_staff", &version),
            version,
        }
    }

    /// Reads everything again. This is for after a task was stopped, perhaps in the midst of a write.
    pub async fn reread(&self) -> Result<()> {
        self.lists.reread().await?;
        self.local_bans.reread().await?;
        self.shards.reread().await?;
        self.staff.reread().await
    }

    /// The list's record. One that has none yet gets an empty one.
    pub fn list(&self, list: &str) -> Arc<ListRecord> {
        self.lists.get(list).unwrap_or_default()
    }

    /// Changes a list's record, or makes it.
    pub async fn change_list(&self, list: &str, change: impl Fn(&mut ListRecord)) -> Result<()> {
        let apply = |record: Option<ListRecord>| {
            let mut record = record.unwrap_or_default();
            change(&mut record);
            Some(record)
        };
        self.lists.update(list, apply).await.map(drop)
    }

    /// One shard of a list.
    pub fn shard(&self, list: &str, number: u8) -> Arc<Shard> {
        let shard = self.shards.get(&shard_key(list, number));
        shard.unwrap_or_default()
    }

    /// All shards of a list, in the same order on every replica.
    pub fn shards(&self, list: &str) -> Vec<Arc<Shard>> {
        let numbers = 0..=u8::MAX;
        numbers.map(|number| self.shard(list, number)).collect()
    }

    /// Replaces one shard if it differs, and adds what has changed to `difference`.
    pub async fn put_shard(
        &self,
        list: &str,
        number: u8,
        shard: Shard,
        difference: &mut Difference,
    ) -> Result<()> {
        let old = self.shard(list, number);
        if *old == shard {
            return Ok(());
        }
        let write = |_| (!shard.is_empty()).then(|| shard.clone());
        self.shards.update(&shard_key(list, number), write).await?;
        let is_written = |(key, rule): &(&String, &Arc<Rule>)| old.get(*key) != Some(*rule);
        difference.written += shard.iter().filter(is_written).count();
        difference.ended += old.keys().filter(|key| !shard.contains_key(*key)).count();
        Ok(())
    }

    /// Removes a list's rules, and then its record.
    pub async fn remove(&self, list: &str) -> Result<()> {
        for number in 0..=u8::MAX {
            self.put_shard(list, number, Shard::new(), &mut Difference::default())
                .await?;
        }
        self.local_bans.update(list, |_| None).await?;
        self.lists.update(list, |_| None).await.map(drop)
    }

    /// The staff, once Synapse has been asked.
    pub fn staff(&self) -> Option<Arc<StaffRecord>> {
        self.staff.get(STAFF_KEY)
    }

    /// Stores the staff.
    pub async fn put_staff(&self, staff: StaffRecord) -> Result<()> {
        let write = |_| Some(staff.clone());
        self.staff.update(STAFF_KEY, write).await.map(drop)
    }
}
