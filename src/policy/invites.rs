//! Refuses listed senders' invites to local users.

use super::Policy;
use crate::{
    endpoint::{InviteRoute, Invitees},
    homeserver::Call,
    json::Json,
    matrix::{Error, Result, server_of},
    sender_rules::KnowsSenders,
};

impl Policy {
    /// Refuses a request with which a listed sender would invite a local user.
    pub(super) async fn guard_invite(&self, route: InviteRoute<'_>, call: &mut Call) -> Result<()> {
        let body = call.body().await?;
        let parse = || Json::parse(&body).map_err(|_| Error::not_json());
        let is_refused = match route {
            InviteRoute::Invite | InviteRoute::MemberEvent(_) | InviteRoute::CreateRoom => {
                self.refuses_client(route.invitees(&body), call).await?
            }
            // The event's sender decides, and the signature need not be checked: Synapse takes an
            // invite only from its sender's server, and a forger gets only their own request refused.
            // In the first version of the endpoint the body is the event.
            InviteRoute::Federation => {
                let body = parse()?;
                let mut events = [Some(body), body.get("event")].into_iter().flatten();
                events.any(|event| self.has_listed_sender(event))
            }
            InviteRoute::ThirdPartyExchange => {
                self.refuses_third_party(parse()?, "state_key").await?
            }
            InviteRoute::ThirdPartyBind => return self.filter_bound_invites(parse()?, call).await,
        };
        if !is_refused {
            return Ok(());
        }
        self.context.metrics.decision("policy", "invite_refused");
        Err(Error::forbidden(
            "This server does not accept invites from this sender.",
        ))
    }

    fn is_listed(&self, user: &str) -> bool {
        self.ban_on(user).is_some() && !self.context.sender_rules.is_trusted(user)
    }

    fn has_listed_sender(&self, event: Json) -> bool {
        let sender = event.text("sender");
        sender.is_some_and(|sender| self.is_listed(&sender))
    }

    /// Synapse is asked who the caller is only if a local user may be invited. If it refuses the
    /// token, the caller gets that answer.
    async fn refuses_client(&self, invitees: Invitees, call: &mut Call) -> Result<bool> {
        if let Invitees::Users(users) = invitees {
            let server = self.snapshot().server_name.clone();
            let may_be_local =
                |user: &String| server.as_ref().is_none_or(|it| it == server_of(user));
            if !users.iter().any(may_be_local) {
                return Ok(false);
            }
        }
        let credentials = call.credentials().await?;
        let caller = self.context.homeserver.identify(&credentials).await?;
        if self.is_listed(caller.user()) {
            self.context.homeserver.note_if_admin(&credentials).await;
        }
        Ok(self.is_listed(caller.user()))
    }

    /// Whether an invite is from a listed sender, and names a local user under `invitee_key`.
    async fn refuses_third_party(&self, invite: Json<'_>, invitee_key: &str) -> Result<bool> {
        if !self.has_listed_sender(invite) {
            return Ok(false);
        }
        let invitee = invite.text(invitee_key).unwrap_or_default();
        self.context.homeserver.is_local(&invitee).await
    }

    /// Takes listed senders' invites out of an identity server's batch, so that the others arrive.
    /// The request is not signed, and Synapse reads nothing else in it.
    async fn filter_bound_invites(&self, body: Json<'_>, call: &mut Call) -> Result<()> {
        let Some(invites) = body.get("invites") else {
            return Ok(());
        };
        let (mut kept, mut is_changed) = (Vec::new(), false);
        for invite in invites.items() {
            if self.refuses_third_party(invite, "mxid").await? {
                self.context.metrics.decision("policy", "invite_refused");
                is_changed = true;
            } else {
                kept.push(invite.bytes());
            }
            tokio::task::consume_budget().await;
        }
        if is_changed {
            let kept = kept.join(&b',');
            call.set_body([br#"{"invites":["#.as_slice(), &kept, b"]}"].concat());
        }
        Ok(())
    }
}
