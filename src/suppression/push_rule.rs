//! The override rule that keeps clients which run push rules themselves silent on a marked event.
//! Synapse never holds it: it is added to what clients read. A user who switches it off is spared
//! all suppression.

use std::sync::Arc;

use http::Method;
use serde_json::{Value, json};

use super::Suppression;
use crate::{
    homeserver::{Call, Credentials},
    json::Json,
    matrix::{
        Error, Result,
        names::{MARKER, MARKER_RULE},
    },
    rewrite::Edits,
    wire::{self, Response, gzip},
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
    /// `path` is what follows `/pushrules/`. Synapse captures it as one part, so it is decoded before
    /// it is split.
    pub fn of(method: &Method, path: &str) -> Option<Self> {
        let is_read = method.is_safe();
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

/// Whether a user has the rule enabled.
#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    On,
    Off,
}

impl From<bool> for Switch {
    fn from(is_on: bool) -> Self {
        if is_on { Self::On } else { Self::Off }
    }
}

impl Suppression {
    /// Whether spam is silent for this user, as it is unless they have switched the rule off.
    pub(super) fn is_rule_enabled_for(&self, user: &str) -> bool {
        !self.rule_off_for.contains(user)
    }

    fn rule(&self, switch: Switch) -> Value {
        let naming = self.settings().naming;
        let key = format!("unsigned.{}", MARKER.written(naming).replace('.', "\\."));
        json!({
            "rule_id": MARKER_RULE.written(naming),
            "default": true,
            "enabled": switch == Switch::On,
            "conditions": [{ "kind": "event_property_is", "key": key, "value": false }],
            "actions": [],
        })
    }

    /// Puts the rule just after the master rule.
    pub(super) fn insert_rule(&self, overrides: Json, switch: Switch, edits: &mut Edits) {
        let rules: Vec<_> = overrides.items().collect();
        let master = rules.iter().position(|rule| {
            rule.text("rule_id")
                .is_some_and(|id| id == ".m.rule.master")
        });
        let rule = self.rule(switch).to_string();
        match rules.get(master.map_or(0, |master| master + 1)) {
            Some(next) => edits.insert_before(*next, rule),
            None if overrides.is_array() => edits.append(overrides, rule),
            None => {}
        }
    }

    /// Serves a request under `/pushrules/` that can show or name the rule.
    pub async fn push_rules(
        self: &Arc<Self>,
        route: &RuleRoute,
        mut call: Call,
    ) -> Result<Response> {
        let homeserver = &self.context.homeserver;
        if !self.is_enforcing() {
            return homeserver.forward(call.into_request()).await;
        }
        if let RuleRoute::List(path) = route {
            return self.list_rules(path, call).await;
        }
        let credentials = call.credentials().await?;
        let caller = homeserver.authenticate(&credentials).await?;
        let switch = Switch::from(self.is_rule_enabled_for(caller.user()));
        let shown = match route {
            RuleRoute::Enabled => json!({ "enabled": switch == Switch::On }),
            RuleRoute::Actions => json!({ "actions": [] }),
            RuleRoute::Rule | RuleRoute::List(_) => self.rule(switch),
        };
        if call.method().is_safe() {
            return Ok(wire::ok(&shown));
        }
        let is_put = call.method() == Method::PUT;
        match route {
            RuleRoute::Enabled if is_put => {
                // Synapse also takes a bare `true` or `false`.
                let body = call.body().await?;
                let value = Json::parse(&body).map_err(|_| Error::not_json())?;
                let is_on: Option<bool> = value.get("enabled").unwrap_or(value).decode();
                let is_on =
                    is_on.ok_or_else(|| Error::bad_json("`enabled` must be true or false."))?;
                self.switch_rule(caller.user(), &credentials, is_on.into())
                    .await?;
            }
            // Clients write back what they have read, and that must not fail.
            RuleRoute::Actions if is_put && Value::from(call.object().await?) == shown => {}
            _ => {
                return Err(Error::invalid(
                    "The server sets this rule. It can only be switched on and off.",
                ));
            }
        }
        Ok(wire::ok(&json!({})))
    }

    async fn switch_rule(
        &self,
        user: &str,
        credentials: &Credentials,
        switch: Switch,
    ) -> Result<()> {
        self.rule_off_for
            .update(user, |_| (switch == Switch::Off).then_some(()))
            .await?;
        self.context.homeserver.resend_push_rules(credentials).await
    }

    /// Forwards a read of several rules, and adds the rule to the list at `path`.
    async fn list_rules(self: &Arc<Self>, path: &[&str], mut call: Call) -> Result<Response> {
        let (homeserver, compress) = (&self.context.homeserver, gzip::is_accepted(call.headers()));
        let credentials = call.credentials().await?;
        let (reply, mut edits) = (homeserver.exchange(call).await?, Edits::default());
        if reply.status().is_success()
            && let Some(overrides) = reply.json().ok().and_then(|json| json.path(path))
        {
            let mut caller = None;
            if !self.rule_off_for.is_empty() {
                let deadline = tokio::time::Instant::now() + self.settings().max_delay;
                caller = self.identify_before(deadline, &credentials).await;
            }
            let is_on = caller.is_none_or(|caller| self.is_rule_enabled_for(caller.user()));
            self.insert_rule(overrides, is_on.into(), &mut edits);
        }
        reply.edited(edits, compress).await
    }
}
