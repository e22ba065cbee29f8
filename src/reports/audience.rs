//! Who may receive a report: this server's moderators, those of the reported room, and those whom
//! another server names in its support file.

use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::{
    Report, Reports,
    invite_rules::refuses_invites_from,
    mixin::{Kind, Mixin},
};
use crate::{
    homeserver::Credentials,
    matrix::{
        Error, Power, Result, StateEvent,
        names::{CREATE, REPORT_MODERATORS, REPORT_ROLE},
        server_of,
    },
};

/// The most moderators that one report invites.
pub const MAX_MODERATORS: usize = 50;
const MAX_REDIRECTS: usize = 3;

fn joined(state: &[StateEvent]) -> impl Iterator<Item = &str> {
    StateEvent::members(state, &["join"]).map(|member| member.state_key.as_str())
}

/// Those in `m.report_moderators`, or else those who can ban. Only joined members count: anyone can
/// make a room and write any name there, and would otherwise pick whom the server invites.
pub fn room_moderators(state: &[StateEvent]) -> Vec<String> {
    let power = Power::of(state);
    let designated = StateEvent::find(state, REPORT_MODERATORS)
        .and_then(|event| event.content["reporters"].as_array());
    let moderates = |user: &&str| match designated {
        Some(list) => list.iter().any(|entry| entry == *user),
        None => power.can_ban(user),
    };
    joined(state).filter(moderates).map(str::to_owned).collect()
}

/// The reported room's moderators who may have this report. A report about the room is about them,
/// and so is one about their server.
pub fn room_moderators_for(mixin: &Mixin, state: &[StateEvent]) -> Vec<String> {
    let mut moderators = room_moderators(state);
    match mixin.kind {
        Kind::Room => moderators.clear(),
        Kind::Server => moderators.retain(|user| server_of(user) != mixin.entity),
        Kind::Event | Kind::User => {}
    }
    moderators
}

/// Whether the user has power in the room, or may have had it and given it up: they made the room,
/// or it is as small as a direct chat.
fn may_have_picked_moderators(user: &str, state: &[StateEvent]) -> bool {
    let power = Power::of(state);
    let is_creator = StateEvent::find(state, CREATE).is_some_and(|create| create.sender == user);
    is_creator
        || joined(state).count() <= 2
        || power.can_ban(user)
        || power.can_set_state(user, REPORT_MODERATORS)
}

fn contacts_with_role(support: &Value) -> impl Iterator<Item = &str> {
    let contacts = support["contacts"].as_array().into_iter().flatten();
    contacts
        .filter(|contact| contact["role"] == REPORT_ROLE)
        .filter_map(|contact| contact["matrix_id"].as_str())
}

impl Reports {
    /// The users in `reports.moderators`.
    pub(super) fn server_moderators(&self) -> Vec<String> {
        self.context
            .settings::<crate::moderators::ServerModerators>()
            .0
            .iter()
            .map(ToString::to_string)
            .collect()
    }

    /// Leaves out those of the reported room's moderators whom the reporter may be trying to reach.
    /// That is all of them if the reporter is the accused. If the reporter may have picked them, it
    /// is those on other servers, since whom a remote user ignores cannot be seen from here.
    pub(super) fn without_chosen_peers(
        &self,
        mut moderators: Vec<String>,
        reporter: &str,
        mixin: &Mixin,
        state: &[StateEvent],
    ) -> Vec<String> {
        let peers = room_moderators(state);
        let own = self.server_moderators();
        let is_peer = |user: &String| peers.contains(user) && !own.contains(user);
        if mixin.accused() == Some(reporter) {
            moderators.retain(|user| !is_peer(user));
        } else if may_have_picked_moderators(reporter, state) {
            moderators.retain(|user| server_of(user) == server_of(reporter) || !is_peer(user));
        }
        moderators
    }

    /// Leaves out the parties, and the local users who would not take an invite from the reporter.
    /// The server's own moderators cannot refuse one, and get the report if nobody else is left.
    pub(super) async fn willing_moderators(
        &self,
        moderators: &[String],
        report: &Report,
    ) -> Result<Vec<String>> {
        let (homeserver, reporter) = (&self.context.homeserver, &report.reporter);
        let mut own = self.server_moderators();
        let mut willing = Vec::new();
        for user in moderators.iter().filter(|user| !report.is_against(user)) {
            if !own.contains(user) && homeserver.is_local(user).await? {
                let account_data = homeserver.global_account_data_of(user).await?;
                if refuses_invites_from(&account_data, reporter) {
                    self.count_decision("invitee_left_out");
                    continue;
                }
            }
            willing.push(user.clone());
        }
        if !willing.is_empty() {
            return Ok(willing);
        }
        let service = homeserver.service_account().await?;
        own.retain(|user| user != reporter && user != service.user() && !report.is_against(user));
        own.truncate(MAX_MODERATORS);
        Ok(own)
    }

    /// The state of the report's room, if the reporter is in it. An outsider learns nothing of it.
    pub(super) async fn reported_state(
        &self,
        mixin: &Mixin,
        reporter: &str,
        credentials: &Credentials,
    ) -> Result<Vec<StateEvent>> {
        let Some(room) = mixin.room() else {
            return Ok(Vec::new());
        };
        let state = self.context.homeserver.whole_state_for(credentials, &room);
        let state = state.await?.unwrap_or_default();
        let is_member = joined(&state).any(|member| member == reporter);
        Ok(if is_member { state } else { Vec::new() })
    }

    /// Whether `user` moderates reports for a server that the subject belongs to, by that server's word.
    pub(super) async fn moderates_for_subject(
        &self,
        user: &str,
        mixin: &Mixin,
        state: &[StateEvent],
    ) -> Result<bool> {
        let server = server_of(user);
        let is_concerned = match mixin.kind {
            Kind::Server => mixin.entity == server,
            Kind::Event | Kind::User => mixin
                .accused()
                .is_some_and(|accused| server_of(accused) == server),
            // Whoever runs a reported room may run a server too, and name themselves there.
            Kind::Room if Power::of(state).can_ban(user) => false,
            Kind::Room => {
                server_of(&mixin.entity) == server
                    || joined(state).any(|member| server_of(member) == server)
            }
        };
        if !is_concerned || self.context.homeserver.is_local(user).await? {
            return Ok(false);
        }
        let lookup = self.fetch_moderators(server);
        let moderators = self.published_moderators.get_or(server, lookup).await?;
        Ok(moderators.iter().any(|moderator| moderator == user))
    }

    /// The report moderators in another server's `/.well-known/matrix/support`.
    async fn fetch_moderators(&self, server: &str) -> Result<Arc<[String]>> {
        let networks = self.settings().allow_networks.clone();
        let mut url = Url::parse(&format!("https://{server}/.well-known/matrix/support")).ok();
        for _ in 0..=MAX_REDIRECTS {
            let Some(current) = url.filter(|url| url.scheme() == "https") else {
                break;
            };
            let answer = self
                .context
                .outbound
                .fetch(&current, None, &networks)
                .await?;
            match answer.status().as_u16() {
                200 => {
                    let file = serde_json::from_slice(answer.body()).unwrap_or_default();
                    return Ok(contacts_with_role(&file).map(str::to_owned).collect());
                }
                300..400 => {
                    let location = answer.headers().get(http::header::LOCATION);
                    url = location.and_then(|target| current.join(target.to_str().ok()?).ok());
                }
                500.. => {
                    return Err(Error::Upstream(format!(
                        "the support file of {server} is unavailable"
                    )));
                }
                _ => break,
            }
        }
        Ok(Arc::default())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::matrix::names::{MEMBER, POWER_LEVELS};

    #[test]
    fn giving_up_power_does_not_hide_who_picked_the_moderators() {
        let event = |kind, key, content| StateEvent::example(kind, key, "@creator:a", content);
        let member = |user| event(MEMBER, user, json!({ "membership": "join" }));
        let mut state = vec![
            event(CREATE, "", json!({ "room_version": "11" })),
            event(POWER_LEVELS, "", json!({ "users": { "@peer:b": 100 } })),
            member("@peer:b"),
            member("@user:a"),
        ];
        assert!(may_have_picked_moderators("@user:a", &state));
        state.push(member("@creator:a"));
        assert!(!may_have_picked_moderators("@user:a", &state));
        assert!(may_have_picked_moderators("@creator:a", &state));
    }

    #[test]
    fn a_rooms_moderators_are_designated_or_can_ban_and_are_joined() {
        let event = |kind, key, content| StateEvent::example(kind, key, "@creator:a", content);
        let mut state = vec![
            event(CREATE, "", json!({ "room_version": "12" })),
            event(
                POWER_LEVELS,
                "",
                json!({ "users": { "@mod:a": 50, "@gone:a": 50 } }),
            ),
        ];
        state.extend(
            ["@creator:a", "@mod:a", "@user:a"]
                .map(|user| event(MEMBER, user, json!({ "membership": "join" }))),
        );
        assert_eq!(room_moderators(&state), ["@creator:a", "@mod:a"]);
        state.push(event(
            REPORT_MODERATORS,
            "",
            json!({ "reporters": ["@user:a", "@stranger:b"] }),
        ));
        assert_eq!(room_moderators(&state), ["@user:a"]);
    }
}
