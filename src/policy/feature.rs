//! Where policy lists take part in the life of a request.

use std::sync::{Arc, atomic::Ordering};

use async_trait::async_trait;

use super::{Policy, settings::Settings};
use crate::{
    config::{FeatureSettings, Section},
    context::Context,
    diagnosis::Diagnosis,
    endpoint::{Action, Endpoint, InviteRoute},
    matrix::Result,
    pipeline::{ClientRequest, Concern, Feature},
    sender_rules::KnowsSenders,
    wire::Request,
};

impl Policy {
    /// Whether the request could bring this server into a room that a glob or a hash names.
    fn may_enter_listed_room(&self, action: &Action) -> bool {
        matches!(action, Action::Join | Action::FederationInvite)
            && self.has_indirect_room_rules.load(Ordering::Acquire)
    }

    /// How the request could carry an invite, if its sender could be listed.
    fn invite_to_check<'a>(&self, action: &'a Action, path: &str) -> Option<InviteRoute<'a>> {
        if !self.has_bans() {
            return None;
        }
        let route = InviteRoute::of(action, path)?;
        (!route.is_of_client() || self.snapshot().may_list_local_users).then_some(route)
    }
}

#[async_trait]
impl Feature for Policy {
    fn read_settings(file: &Section, settings: &mut FeatureSettings) {
        settings.add(Settings::read(&file.section("policy")));
    }

    fn new(context: &Arc<Context>) -> Arc<Self> {
        let policy = Arc::new(Self::with_empty_caches(context));
        context.sender_rules.register(policy.clone());
        policy
    }

    fn concern(&self, endpoint: &Endpoint, request: &Request) -> Concern {
        let invite = self.invite_to_check(&endpoint.action, request.uri().path());
        Concern::when(invite.is_some() || self.may_enter_listed_room(&endpoint.action))
    }

    async fn admit(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        let (endpoint, call) = (request.endpoint, &mut request.call);
        match self.invite_to_check(&endpoint.action, call.uri().path()) {
            Some(route) => self.guard_invite(route, call).await,
            None => Ok(()),
        }
    }

    async fn guard(&self, request: &mut ClientRequest<'_>) -> Result<()> {
        if self.may_enter_listed_room(&request.endpoint.action)
            && let (Some(room), Some(named)) = (&request.room, &request.endpoint.room)
            && self.keeps_out_of(room, named)
        {
            self.context.metrics.decision("policy", "room_refused");
            return Err(self.context.room_blocks.get().refusal());
        }
        Ok(())
    }

    fn start(self: Arc<Self>) {
        // Nothing is served yet, so the stored copy holds from the first request.
        self.index_now();
        tokio::spawn(self.clone().keep_indexing());
        tokio::spawn(self.follow_lists());
    }

    fn record_counts(&self) -> Vec<(&'static str, usize)> {
        let (mut rules, mut set_aside, mut malformed, mut waiting) = (0, 0, 0, 0);
        let mut waiting_bans = 0;
        for list in &self.snapshot().lists {
            if !list.settings.observe {
                waiting_bans += list.local_bans.waiting.len();
            }
            rules += list.counts.users + list.counts.servers + list.counts.rooms;
            set_aside += list.counts.set_aside;
            malformed += list.counts.malformed;
            if let Some(quota) = self.quotas.get(list.name()) {
                waiting += quota.waiting.len();
            }
        }
        vec![
            ("policy_rules", rules),
            ("policy_rules_set_aside", set_aside),
            ("policy_rules_malformed", malformed),
            ("policy_blocks_waiting", waiting),
            ("policy_bans_waiting", waiting_bans),
        ]
    }

    async fn diagnose(&self, diagnosis: &mut Diagnosis) {
        self.check_lists(diagnosis).await;
    }
}
