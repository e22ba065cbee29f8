//! What a client's sync filter does to the parts of a reply that suppression reads.

use serde_json::Value;
use wildmatch::WildMatch;

/// The keys of an event filter that leave no event out, except by marking the timeline as limited.
const HARMLESS: [&str; 5] = [
    "limit",
    "lazy_load_members",
    "include_redundant_members",
    "unread_thread_notifications",
    "org.matrix.msc3773.unread_thread_notifications",
];

/// The facts about a sync's filter that matter here.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SyncFilter {
    /// Every timeline event and every receipt comes, whole.
    pub hides_nothing: bool,
    /// Counts are given for each thread apart.
    pub splits_threads: bool,
    pub wants_push_rules: bool,
}

fn lets_everything_through(part: &Value) -> bool {
    let is_harmless = |(key, value): (&String, &Value)| {
        let excludes_nothing =
            key.starts_with("not_") && value.as_array().is_some_and(Vec::is_empty);
        HARMLESS.contains(&key.as_str()) || excludes_nothing
    };
    part.as_object().into_iter().flatten().all(is_harmless)
}

fn lists_type(patterns: &Value, event_type: &str) -> Option<bool> {
    let mut patterns = patterns.as_array()?.iter().filter_map(Value::as_str);
    Some(patterns.any(|pattern| WildMatch::new(pattern).matches(event_type)))
}

impl SyncFilter {
    /// Reads a filter's definition. Null stands for no filter.
    pub fn of(filter: &Value) -> Self {
        let (timeline, account_data) = (&filter["room"]["timeline"], &filter["account_data"]);
        Self {
            hides_nothing: lets_everything_through(timeline)
                && lets_everything_through(&filter["room"]["ephemeral"])
                && filter["event_fields"].is_null()
                && filter["event_format"] != "federation",
            splits_threads: HARMLESS[3..].iter().any(|key| timeline[key] == true),
            wants_push_rules: lists_type(&account_data["types"], "m.push_rules") != Some(false)
                && lists_type(&account_data["not_types"], "m.push_rules") != Some(true),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_filter_is_trusted_only_for_what_it_cannot_remove() {
        let element = json!({ "timeline": { "unread_thread_notifications": true, "limit": 8 }, "state": { "lazy_load_members": true } });
        for (filter, expected) in [
            (json!(null), [true, false, true]),
            (json!({ "room": element }), [true, true, true]),
            (
                json!({ "room": { "timeline": { "types": [] } } }),
                [false, false, true],
            ),
            (
                json!({ "room": { "ephemeral": { "not_types": ["m.receipt"] } } }),
                [false, false, true],
            ),
            (
                json!({ "event_fields": ["content"], "account_data": { "not_types": ["m.*"] } }),
                [false; 3],
            ),
        ] {
            let read = SyncFilter::of(&filter);
            assert_eq!(
                [
                    read.hides_nothing,
                    read.splits_threads,
                    read.wants_push_rules
                ],
                expected,
                "{filter}"
            );
        }
    }
}
