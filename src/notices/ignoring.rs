//! Keeps the service account off users' ignore lists, where it would silence every notice.
//!
//! The request is not refused, since clients send the whole list and the rest of it must be saved.

use http::Method;

use super::{Notices, paths::client_route};
use crate::{homeserver::Call, json::Json, matrix::Result, rewrite::Edits, wire::query::segment};

/// Whether a request replaces a user's `m.ignored_user_list`.
pub fn sets_ignore_list(method: &Method, path: &str) -> bool {
    if method != Method::PUT || !path.contains("/account_data/") {
        return false;
    }
    matches!(client_route(path)[..], ["user", _, "account_data", kind] if segment(kind) == "m.ignored_user_list")
}

impl Notices {
    /// Takes the service account out of the list in the request's body, and changes nothing else.
    pub(super) async fn keep_service_unignored(&self, call: &mut Call) -> Result<()> {
        // Users must be able to ignore each other while the service account is broken. The next
        // notice mends the list.
        let Ok(service) = self.context.homeserver.service_account().await else {
            return Ok(());
        };
        let body = call.body().await?;
        let Some(ignored) = Json::parse(&body)
            .ok()
            .and_then(|it| it.get("ignored_users"))
        else {
            return Ok(());
        };
        let mut edits = Edits::default();
        for (user, entry) in ignored.members() {
            if user == service.user() {
                edits.remove(entry);
            }
        }
        if !edits.is_empty() {
            self.count_decision("ignore_dropped");
            call.set_body(edits.splice(&body).concat());
        }
        Ok(())
    }
}
