//! The override rule that keeps clients which run push rules themselves silent on a marked event.
//! Synapse never holds it: it is added to what clients read.

use http::Method;
use serde_json::{Value, json};

use super::Suppression;
use crate::{
    homeserver::Call,
    json::Json,
    matrix::{
        Error, Result,
        names::{MARKER, MARKER_RULE},
    },
    rewrite::Edits,
    wire::{self, Response, gzip, query::segment},
};

/// The requests under `/pushrules/` that can show or name the rule.
#[derive(Debug, PartialEq, Eq)]
pub enum RuleRoute {
    /// A read of several rules. The reply has the override rules under these keys.
    List(&'static [&'static str]),
    Rule,
    Enabled,
    Actions,
}

impl RuleRoute {
    pub fn of(is_read: bool, path: &[&str]) -> Option<Self> {
        // Synapse captures all of this as one part, so it is decoded before it is split.
        let path = segment(&path.join("/")).into_owned();
        match path.split('/').collect::<Vec<_>>()[..] {
            [""] if is_read => Some(Self::List(&["global", "override"])),
            ["global", ""] if is_read => Some(Self::List(&["override"])),
            ["global", "override", ""] if is_read => Some(Self::List(&[])),
            ["global", "override", id] if MARKER_RULE.is(id) => Some(Self::Rule),
            ["global", "override", id, "enabled"] if MARKER_RULE.is(id) => Some(Self::Enabled),
            ["global", "override", id, "actions"] if MARKER_RULE.is(id) => Some(Self::Actions),
            _ => None,
        }
    }
}

impl Suppression {
    fn rule(&self) -> Value {
        let stable = self.context.config().suppression.stable_names;
        let key = format!("unsigned.{}", MARKER.written(stable).replace('.', "\\."));
        json!({
            "rule_id": MARKER_RULE.written(stable),
            "default": true,
            "enabled": true,
            "conditions": [{ "kind": "event_property_is", "key": key, "value": false }],
            "actions": [],
        })
    }

    /// Puts the rule just after the master rule.
    pub(super) fn insert_rule(&self, overrides: Json, edits: &mut Edits) {
        let rules: Vec<_> = overrides.items().collect();
        let master =
            rules.iter().position(|rule| rule.text("rule_id").is_some_and(|id| id == ".m.rule.master"));
        match rules.get(master.map_or(0, |master| master + 1)) {
            Some(next) => edits.insert_before(*next, self.rule().to_string()),
            None if overrides.is_array() => edits.append(overrides, self.rule().to_string()),
            None => {}
        }
    }

    pub async fn push_rules(&self, route: &RuleRoute, mut call: Call) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        if !self.is_enforcing() {
            return homeserver.forward(call.into_request()).await;
        }
        let shown = match route {
            RuleRoute::List(path) => {
                let compress = gzip::is_accepted(call.headers());
                let (reply, mut edits) = (homeserver.exchange(call).await?, Edits::default());
                if let Some(overrides) =
                    reply.json().ok().and_then(|json| json.path(path)).filter(|_| reply.status().is_success())
                {
                    self.insert_rule(overrides, &mut edits);
                }
                return reply.edited(edits, compress, &homeserver.replies).await;
            }
            RuleRoute::Rule => self.rule(),
            RuleRoute::Enabled => json!({ "enabled": true }),
            RuleRoute::Actions => json!({ "actions": [] }),
        };
        homeserver.authenticate(&call.credentials().await?).await?;
        if call.method().is_safe() {
            return Ok(wire::ok(&shown));
        }
        // Clients write back what they have read, and that must not fail.
        if call.method() == Method::PUT
            && *route != RuleRoute::Rule
            && Value::from(call.object().await?) == shown
        {
            return Ok(wire::ok(&json!({})));
        }
        Err(Error::invalid("The server sets this rule, and it cannot be changed."))
    }
}
