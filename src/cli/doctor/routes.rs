//! Whether the proxy in front sends every kind of request through the sidecar.
//!
//! A proxy that was set up for Synapse's workers has a rule for each of many routes, and any one of
//! them can be left pointing at a worker.

use futures_util::{StreamExt, stream};
use http::Method;

use super::{
    Diagnosis, Failure, Good, Warning,
    fetch::{Client, Fetched},
};
use crate::{config::Config, homeserver::route_probe};

const CHECK: &str = "public URL";
const AT_ONCE: usize = 4;
/// Each of these may have taken the whole timeout, so a group of routes is given up after them.
const MAX_UNANSWERED: usize = 8;
/// How many routes a finding names.
const MAX_NAMED: usize = 12;

/// Each of these is tried under every prefix in `CLIENT_VERSIONS`.
const VERSIONED: &str = "GET sync, GET events, GET initialSync, GET notifications, GET capabilities, \
    POST search, GET publicRooms, POST createRoom, POST join/ROOM, POST knock/ROOM, GET pushers, \
    POST pushers/set, GET pushrules/, PUT directory/room/%23probe:astrocyte.invalid, \
    POST users/USER/report, GET rooms/ROOM/messages, GET rooms/ROOM/state, GET rooms/ROOM/members, \
    GET rooms/ROOM/joined_members, GET rooms/ROOM/initialSync, GET rooms/ROOM/aliases, \
    GET rooms/ROOM/context/EVENT, GET rooms/ROOM/event/EVENT, PUT rooms/ROOM/send/m.room.message/1, \
    PUT rooms/ROOM/state/m.room.topic/, PUT rooms/ROOM/redact/EVENT/1, PUT rooms/ROOM/typing/USER, \
    POST rooms/ROOM/receipt/m.read/EVENT, POST rooms/ROOM/read_markers, POST rooms/ROOM/join, \
    POST rooms/ROOM/invite, POST rooms/ROOM/leave, POST rooms/ROOM/kick, POST rooms/ROOM/ban, \
    POST rooms/ROOM/upgrade, POST rooms/ROOM/report/EVENT";
const CLIENT_VERSIONS: [&str; 4] = ["v3", "r0", "unstable", "api/v1"];

const UNVERSIONED: &str = "POST unstable/org.matrix.simplified_msc3575/sync, GET v1/rooms/ROOM/hierarchy, \
    GET v1/rooms/ROOM/relations/EVENT, GET v1/rooms/ROOM/threads, GET v1/rooms/ROOM/timestamp_to_event, \
    GET v1/room_summary/ROOM, GET unstable/im.nheko.summary/summary/ROOM, GET v1/admin/rooms/ROOM, \
    GET v1/admin/suspend/USER";

const FEDERATION: &str = "PUT v1/send/1, PUT v1/invite/ROOM/EVENT, PUT v2/invite/ROOM/EVENT, \
    GET v1/make_join/ROOM/USER, PUT v2/send_join/ROOM/EVENT, GET v1/make_knock/ROOM/USER, \
    PUT v1/send_knock/ROOM/EVENT, PUT v2/send_leave/ROOM/EVENT, GET v1/event/EVENT, GET v1/state/ROOM, \
    GET v1/state_ids/ROOM, GET v1/backfill/ROOM, POST v1/get_missing_events/ROOM, \
    GET v1/event_auth/ROOM/EVENT, GET v1/hierarchy/ROOM, GET v1/query/directory, GET v1/publicRooms";

const SYNAPSE_ADMIN: &str = "PUT v1/rooms/ROOM/block, DELETE v2/rooms/ROOM, PUT v1/suspend/USER";

/// Whether anything that was sent to the public URL arrived at the sidecar.
#[derive(Clone, Copy, PartialEq)]
pub enum PublicUrl {
    ReachesSidecar,
    NotShown,
}

/// The routes that did not arrive at the sidecar.
#[derive(Default)]
struct Missed {
    /// The proxy sent these to Synapse, or to a worker.
    bypassing: Vec<String>,
    /// The proxy refused these, or nobody answered.
    unserved: Vec<String>,
}

impl Missed {
    fn count(&self) -> usize {
        self.bypassing.len() + self.unserved.len()
    }
}

/// Sends a probe along each route that a feature depends on.
pub async fn check(config: &Config, diagnosis: &mut Diagnosis) -> PublicUrl {
    let Some(origin) = &config.homeserver.public_url else {
        let detail = "is not set, so requests that go round the sidecar cannot be found".into();
        diagnosis.add(
            CHECK,
            Warning(
                detail,
                "set `homeserver.public_url` to where clients reach the server",
            ),
        );
        return PublicUrl::NotShown;
    };
    let client = Client::new(origin, config);
    let through = "route all of /_matrix through the sidecar, workers' paths included";
    let unreachable =
        "start the sidecar and the proxy in front of it, or correct `homeserver.public_url`";
    let failure = match client.probe(Method::GET, "/_matrix/client/versions").await {
        Ok(reply) if route_probe::is_answer(&reply.body) => None,
        Ok(reply) if reply.status.is_success() => Some(Failure(
            format!("{origin} does not pass through the sidecar"),
            through,
        )),
        Ok(reply) => Some(Failure(
            format!("{origin} answers {}", reply.status),
            unreachable,
        )),
        Err(error) => Some(Failure(error.to_string(), unreachable)),
    };
    if let Some(failure) = failure {
        diagnosis.add(CHECK, failure);
        return PublicUrl::NotShown;
    }

    let mut routes = under("/_matrix/client", UNVERSIONED);
    for version in CLIENT_VERSIONS.into_iter().rev() {
        routes.splice(
            0..0,
            under(&format!("/_matrix/client/{version}"), VERSIONED),
        );
    }
    let clients = probe_all(&client, routes).await;
    let federation = probe_all(&client, under("/_matrix/federation", FEDERATION)).await;
    let admin = probe_all(&client, under("/_synapse/admin", SYNAPSE_ADMIN)).await;

    let mut findings = Vec::new();
    for bypassing in [&clients.bypassing, &federation.bypassing] {
        if !bypassing.is_empty() {
            findings.push(Failure(
                format!(
                    "{origin} sends these round the sidecar: {}",
                    named(bypassing)
                ),
                through,
            ));
        }
    }
    if !clients.unserved.is_empty() {
        let detail = format!(
            "at {origin} these reach neither the sidecar nor Synapse: {}",
            named(&clients.unserved)
        );
        findings.push(Warning(detail, through));
    }
    if federation.count() > 0 && federation.bypassing.is_empty() {
        findings.push(Warning(
            format!("clients at {origin} pass through the sidecar, and federation there does not"),
            "if other servers use this URL, route /_matrix/federation through the sidecar too",
        ));
    }
    // Most proxies keep the admin API from the public, which is as it should be.
    if !admin.bypassing.is_empty() {
        let detail = format!(
            "{origin} sends these round the sidecar: {}",
            named(&admin.bypassing)
        );
        findings.push(Warning(
            detail,
            "route /_synapse/admin through the sidecar, or refuse it",
        ));
    }
    if findings.is_empty() {
        findings.push(Good(format!("{origin} passes through the sidecar")));
    }
    for finding in findings {
        diagnosis.add(CHECK, finding);
    }
    PublicUrl::ReachesSidecar
}

fn under(prefix: &str, routes: &str) -> Vec<(Method, String)> {
    let route = |text: &str| {
        let (method, path) = text.trim().split_once(' ')?;
        Some((method.parse().ok()?, format!("{prefix}/{path}")))
    };
    routes.split(',').filter_map(route).collect()
}

async fn probe_all(client: &Client, routes: Vec<(Method, String)>) -> Missed {
    let probes = stream::iter(routes).map(|(method, route)| async move {
        let path = route
            .replace("ROOM", "%21probe%3Aastrocyte.invalid")
            .replace("USER", "%40probe%3Aastrocyte.invalid")
            .replace("EVENT", "%24probe");
        (
            format!("{method} {route}"),
            client.probe(method, &path).await,
        )
    });
    let mut probes = probes.buffered(AT_ONCE);
    let mut missed = Missed::default();
    let mut unanswered = 0;
    while let Some((route, reply)) = probes.next().await {
        match reply {
            Ok(reply) if route_probe::is_answer(&reply.body) => {}
            Ok(reply) if went_elsewhere(&route, &reply) => missed.bypassing.push(route),
            Ok(_) => missed.unserved.push(route),
            Err(_) => {
                missed.unserved.push(route);
                unanswered += 1;
            }
        }
        if unanswered == MAX_UNANSWERED {
            break;
        }
    }
    missed
}

/// Whether the proxy passed a probe on to another server. Its own refusal is a 403, a 404 or a 429.
fn went_elsewhere(route: &str, reply: &Fetched) -> bool {
    let errcode = reply.body["errcode"].as_str();
    match reply.status.as_u16() {
        200 => reply.body.is_object(),
        400 | 401 => errcode.is_some(),
        // A Synapse that does not federate has nothing there to guard.
        404 => errcode == Some("M_UNRECOGNIZED") && !route.contains("/federation/"),
        // A rule for a worker that is down.
        502 | 504 => true,
        _ => false,
    }
}

fn named(routes: &[String]) -> String {
    let (shown, rest) = routes.split_at(routes.len().min(MAX_NAMED));
    let more = if rest.is_empty() {
        String::new()
    } else {
        format!(", and {} more", rest.len())
    };
    format!("{}{more}", shown.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::endpoint::{Action, classify};

    #[test]
    fn every_probe_is_a_route_that_a_feature_handles() {
        for (prefix, routes) in [
            ("/_matrix/client/v3", VERSIONED),
            ("/_matrix/client", UNVERSIONED),
            ("/_matrix/federation", FEDERATION),
            ("/_synapse/admin", SYNAPSE_ADMIN),
        ] {
            assert_eq!(under(prefix, routes).len(), routes.split(',').count());
            for (method, path) in under(prefix, routes) {
                let action = classify(
                    &method,
                    &path.replace("ROOM", "!a:b"),
                    &crate::app::added_routes(),
                )
                .action;
                assert!(
                    !matches!(action, Action::Other | Action::Unlisted),
                    "{method} {path}"
                );
            }
        }
    }
}
