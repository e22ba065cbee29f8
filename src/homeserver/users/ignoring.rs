//! A user's `m.ignored_user_list`. Synapse hides an ignored sender's invites and messages, even an admin's.

use http::Method;
use serde_json::Value;

use super::admin_user;
use crate::{
    homeserver::{Actor, Homeserver, api::CLIENT},
    matrix::{Error, Result},
    wire::query::escape,
};

impl Homeserver {
    /// Takes the service account off a local user's list, if it is on it, and leaves the rest.
    pub async fn stop_ignoring_service(&self, user: &str) -> Result<()> {
        let service = self.service_account().await?;
        let path = format!("{}/accountdata", admin_user(1, user));
        let mut reply = self.get(Actor::Service, &path).await?;
        let Some(content) = reply.pointer_mut("/account_data/global/m.ignored_user_list") else {
            return Ok(());
        };
        let ignored = content
            .get_mut("ignored_users")
            .and_then(Value::as_object_mut);
        if ignored
            .and_then(|ignored| ignored.remove(service.user()))
            .is_none()
        {
            return Ok(());
        }
        let write = async {
            let credentials = self.act_as(user).await?;
            let path = format!(
                "{CLIENT}/user/{}/account_data/m.ignored_user_list",
                escape(user)
            );
            self.request(
                Actor::Caller(&credentials),
                Method::PUT,
                &path,
                Some(content),
            )
            .await
        };
        match write.await {
            // Waiting would not help where the user is locked, or where nothing can act as a user.
            Err(Error::Refused(refusal)) => Err(Error::forbidden(format!(
                "The user ignores the service account, and that cannot be undone: {}",
                refusal.message()
            ))),
            outcome => outcome.map(drop),
        }
    }
}
