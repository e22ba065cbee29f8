//! Finds the rules in a room's state.

use std::{collections::BTreeMap, sync::Arc};

use ruma_common::RoomId;

use crate::{
    json::Json,
    matrix::{Error, Result, names::CREATE},
    policy::{
        rule::{Kind, Rule},
        stored::{MAX_RULES, Shard, rule_key, shard_of},
    },
};

/// The rules of a list's rooms.
#[derive(Default)]
pub struct WholeList {
    pub shards: BTreeMap<u8, Shard>,
    /// How many there are, those beyond `MAX_RULES` included.
    pub count: usize,
}

fn unusable_state() -> Error {
    Error::Upstream("the room's state is not what Synapse sends".into())
}

/// The rule in a state event of this kind, unless it has been emptied or redacted.
pub fn rule_in(kind: Kind, event: Json) -> Result<Option<Arc<Rule>>> {
    let [id, content] = event.pick(["event_id", "content"]);
    let (Some(id), Some(content)) = (id.and_then(Json::as_str), content) else {
        return Err(unusable_state());
    };
    Ok(Rule::parse(kind, &id, content).map(Arc::new))
}

/// What the keys of an earlier room's rules start with.
pub fn key_prefix(earlier_room: &RoomId) -> String {
    format!("{earlier_room} ")
}

impl WholeList {
    /// Adds the rules in a room's state. Their keys get the prefix, which does not change their
    /// shard. So when a room becomes an earlier one, each of its rules is moved in one write.
    pub fn add_state(&mut self, state: &[u8], prefix: &str) -> Result<()> {
        let (mut events, mut has_create_event) = (BTreeMap::new(), false);
        for event in Json::parse(state)?.items() {
            let texts = event.pick(["type", "state_key"]);
            let [Some(event_type), Some(state_key)] = texts.map(|it| it?.as_str()) else {
                return Err(unusable_state());
            };
            has_create_event |= event_type == CREATE;
            if let Some(kind) = Kind::of_event_type(&event_type) {
                events.insert(rule_key(&event_type, &state_key), (kind, state_key, event));
            }
        }
        // Every room has one. A reply without it must not be taken for a list with no rules.
        if !has_create_event {
            return Err(unusable_state());
        }
        for (key, (kind, state_key, event)) in &events {
            let mut keys = kind
                .event_types()
                .into_iter()
                .map(|it| rule_key(&it, state_key));
            if keys.find(|it| events.contains_key(it)).as_ref() == Some(key)
                && let Some(rule) = rule_in(*kind, *event)?
            {
                self.add(shard_of(key), format!("{prefix}{key}"), rule);
            }
        }
        Ok(())
    }

    /// Adds one rule, unless the list is full.
    pub fn add(&mut self, shard: u8, key: String, rule: Arc<Rule>) {
        self.count += 1;
        if self.count <= MAX_RULES {
            self.shards.entry(shard).or_default().insert(key, rule);
        }
    }
}
