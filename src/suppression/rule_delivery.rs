//! Gives the push rule to a client that was already syncing when the sidecar was put in.
//!
//! Synapse sends the push rules again only when they change. So the first sync that has a marked
//! event, as far as its token shows, gets them added.

use std::sync::Arc;

use tokio::{
    task::JoinHandle,
    time::{Instant, timeout_at},
};

use super::{Suppression, markers::Shown, push_rule::Switch, sync_filter::SyncFilter};
use crate::{
    json::Json,
    matrix::Result,
    rewrite::{Edits, Shape},
};

/// A user's push rules on their way into one reply.
pub struct RuleDelivery<'a> {
    /// `None` where the client does not ask for push rules.
    destination: Option<(Destination<'a>, JoinHandle<Result<String>>)>,
}

struct Destination<'a> {
    root: Json<'a>,
    /// The object that holds the list of account data, and the list's key in it.
    path: &'static [&'static str],
    key: &'static str,
}

fn destination<'a>(shown: &Shown<'a>, filter: SyncFilter) -> Option<Destination<'a>> {
    let root = Json::parse(shown.body).ok()?;
    if shown.shape == Shape::Sync {
        return filter.wants_push_rules.then_some(Destination {
            root,
            path: &["account_data"],
            key: "events",
        });
    }
    // Synapse writes this object, even empty, for a client that has the extension on.
    let path = &["extensions", "account_data"];
    root.path(path).map(|_| Destination {
        root,
        path,
        key: "global",
    })
}

impl Suppression {
    /// Starts to read the viewer's push rules, as an account data event with the added rule.
    pub(super) fn start_reading_rules<'a>(
        self: &Arc<Self>,
        shown: &Shown<'a>,
        filter: SyncFilter,
    ) -> RuleDelivery<'a> {
        let Some(destination) = destination(shown, filter) else {
            return RuleDelivery { destination: None };
        };
        let (suppression, credentials) = (self.clone(), shown.viewer.credentials.clone());
        let read = tokio::spawn(async move {
            let rules = suppression
                .context
                .homeserver
                .push_rules(&credentials)
                .await?;
            let mut edits = Edits::default();
            let overrides = Json::parse(&rules)?
                .path(&["global", "override"])
                .ok_or(crate::json::Malformed)?;
            suppression.insert_rule(overrides, Switch::On, &mut edits);
            let content = edits.splice(&rules).concat();
            Ok(format!(
                r#"{{"type":"m.push_rules","content":{}}}"#,
                String::from_utf8_lossy(&content)
            ))
        });
        RuleDelivery {
            destination: Some((destination, read)),
        }
    }
}

impl RuleDelivery<'_> {
    /// Returns `false` if the rules did not come in time, so that the next sync must try again.
    pub async fn add_to_reply(self, deadline: Instant, edits: &mut Edits) -> bool {
        let Some((Destination { root, path, key }, read)) = self.destination else {
            return true;
        };
        let abort = read.abort_handle();
        let Ok(Ok(Ok(event))) = timeout_at(deadline, read).await else {
            abort.abort();
            return false;
        };
        match root.path(path).and_then(|holder| holder.get(key)) {
            Some(list) => edits.append(list, event),
            None => edits.merge(root, path, &[(key, format!("[{event}]"))]),
        }
        true
    }
}
