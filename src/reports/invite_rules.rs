//! Whether a user would take an invite from another. Synapse lets the service account past these
//! rules, and a reporter must not be able to borrow that.

use serde_json::Value;
use wildmatch::WildMatch;

use crate::matrix::server_of;

/// Synapse passes over longer patterns.
const MAX_PATTERN_BYTES: usize = 255;

fn matches_any(patterns: &Value, name: &str) -> bool {
    let patterns = patterns.as_array().into_iter().flatten();
    patterns
        .filter_map(Value::as_str)
        .filter(|pattern| pattern.len() <= MAX_PATTERN_BYTES)
        .any(|pattern| WildMatch::new(&pattern.to_lowercase()).matches(&name.to_lowercase()))
}

/// Whether the owner of this global account data ignores `inviter`, or blocks their invites.
pub fn refuses_invites_from(account_data: &Value, inviter: &str) -> bool {
    if account_data["m.ignored_user_list"]["ignored_users"]
        .get(inviter)
        .is_some()
    {
        return true;
    }
    if let Some(config) = account_data.get("m.invite_permission_config") {
        return config["default_action"] == "block";
    }
    // In MSC4155, rules about users come before rules about servers.
    let rules = &account_data["org.matrix.msc4155.invite_permission_config"];
    for (scope, name) in [("users", inviter), ("servers", server_of(inviter))] {
        let has_rule = |verb: &str| matches_any(&rules[format!("{verb}_{scope}")], name);
        if has_rule("allowed") {
            return false;
        }
        if has_rule("ignored") || has_rule("blocked") {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn rules_about_users_come_before_rules_about_servers() {
        for (rules, expected) in [
            (json!({}), false),
            (json!({ "blocked_users": ["@a*:x"] }), true),
            (json!({ "ignored_servers": ["*"] }), true),
            (
                json!({ "blocked_servers": ["*"], "allowed_users": ["@ann:x"] }),
                false,
            ),
            (
                json!({ "blocked_users": "@ann:x", "blocked_servers": [1, "y"] }),
                false,
            ),
        ] {
            let data = json!({ "org.matrix.msc4155.invite_permission_config": rules });
            assert_eq!(refuses_invites_from(&data, "@ann:x"), expected, "{data}");
        }
    }
}
