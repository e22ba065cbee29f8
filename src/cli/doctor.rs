//! `astrocyte doctor`

use std::{path::Path, time::Duration};

use anyhow::Result;
use http::Method;
use serde_json::{Value, json};

use super::output::{self, Output};
use crate::{
    config::{self, Config, Tls},
    homeserver::{Actor, Homeserver},
    matrix::{DAY_MS, names::NOTICE_FLAG, now_ms},
    store::Store,
    wire::{Budget, Origin, Pool, Request, tls},
};

/// The oldest Synapse that the tests have passed against.
const OLDEST_TRIED: (u32, u32) = (1, 144);

enum Finding {
    Good(String),
    /// What is wrong, and its fix.
    Warning(String, &'static str),
    Failure(String, &'static str),
}

use Finding::{Failure, Good, Warning};

pub async fn run(file: &Path, output: Output) -> Result<bool> {
    let (config, homeserver) = (config::load(file)?, Homeserver::alone(config::load(file)?));
    let mut findings = synapse(&homeserver, &config).await;
    findings.push(("store", store(&config).await));
    findings.extend(
        config
            .listen
            .iter()
            .filter_map(|listen| listen.tls.as_ref())
            .map(|tls| ("certificate", certificate(tls))),
    );
    if let Some(origin) = &config.homeserver.public_url {
        findings.push(("public URL", public_url(origin, &config).await));
    }
    if let Some(relay) = &config.suppression.push_relay {
        findings.push(("push relay", push_relay(&relay.url, &config).await));
    }

    let row = |(check, finding): &(&str, Finding)| match finding {
        Good(detail) => json!({ "check": check, "result": "ok", "detail": detail }),
        Warning(detail, fix) => json!({ "check": check, "result": "warning", "detail": detail, "fix": fix }),
        Failure(detail, fix) => json!({ "check": check, "result": "failed", "detail": detail, "fix": fix }),
    };
    let rows: Vec<_> = findings.iter().map(row).collect();
    output.either(&json!(rows), || {
        for row in &rows {
            let [check, result, detail, fix] =
                ["check", "result", "detail", "fix"].map(|key| row[key].as_str().unwrap_or_default());
            output::line(&format!("{result:<8}{check}: {detail}"));
            if !fix.is_empty() {
                output::line(&format!("        fix: {fix}"));
            }
        }
    });
    Ok(!findings.iter().any(|(_, finding)| matches!(finding, Failure(..))))
}

/// Each check here needs the one before it.
async fn synapse(homeserver: &Homeserver, config: &Config) -> Vec<(&'static str, Finding)> {
    if let Err(error) = homeserver.check_reachable().await {
        return vec![(
            "Synapse",
            Failure(
                error.to_string(),
                "start Synapse, or point `homeserver.url` at its listener with the `client` resource",
            ),
        )];
    }
    let mut findings = vec![("Synapse", Good(format!("answers at {}", config.homeserver.url)))];
    match homeserver.server_version().await {
        Ok(version) => findings.push(("admin API", version_finding(&version, &config.homeserver.admin_url))),
        Err(error) => {
            findings.push((
                "admin API",
                Failure(error.to_string(), "point `homeserver.admin_url` at Synapse's main process"),
            ));
            return findings;
        }
    }
    let service = match (homeserver.service_account().await, homeserver.is_admin(Actor::Service).await) {
        (Ok(service), Ok(true)) => service,
        (Ok(service), Ok(false)) => {
            findings.push((
                "token",
                Failure(
                    format!("{} is not a server admin", service.user()),
                    "make it an admin, or give its token the admin scope",
                ),
            ));
            return findings;
        }
        (Err(error), _) | (_, Err(error)) => {
            let fix = if error.refusal().is_some() {
                "put a valid admin's token in `homeserver.admin_token_file`"
            } else {
                "point `homeserver.admin_url` at Synapse's main process"
            };
            findings.push(("token", Failure(error.to_string(), fix)));
            return findings;
        }
    };
    findings.push(("token", Good(format!("{} is a server admin", service.user()))));
    if !homeserver.is_rate_limit_lifted(service.user()).await.unwrap_or(false) {
        let detail = "the service account is rate-limited, so notices and reports will be slow".into();
        findings.push((
            "rate limit",
            Warning(detail, "lift it with the admin API's override_ratelimit, as `astrocyte init` does"),
        ));
    }
    for user in config
        .notices
        .senders
        .iter()
        .chain(&config.reports.moderators)
        .filter(|user| service.shares_server_with(user.as_str()))
    {
        if matches!(homeserver.account(Actor::Service, user.as_str()).await, Ok(None)) {
            findings.push(("accounts", Failure(format!("{user} has no account"), "correct `notices.senders` or `reports.moderators`: whoever registers that name gets its rights")));
        }
    }
    findings
}

fn version_finding(version: &str, url: &Origin) -> Finding {
    let mut numbers =
        version.split(|it: char| !it.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    match (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= OLDEST_TRIED {
        true => Good(format!("Synapse {version} at {url}")),
        false => {
            Warning(format!("Synapse {version} is older than any that has been tried"), "upgrade Synapse")
        }
    }
}

async fn store(config: &Config) -> Finding {
    match async { Store::open(&config.store).await?.probe().await }.await {
        Ok(()) => Good(format!("{} takes writes", config.store)),
        Err(error) => Failure(error.to_string(), "check `store.url`, and that this user may write there"),
    }
}

fn certificate(tls: &Tls) -> Finding {
    let file = tls.cert_file.display();
    let validity = tls::certificates(&tls.cert_file).ok().and_then(|chain| {
        let validity = x509_parser::parse_x509_certificate(chain.first()?).ok()?.1.validity().clone();
        Some((validity.not_before.timestamp() * 1000, validity.not_after.timestamp() * 1000))
    });
    let renew = "renew it, then send the server SIGHUP";
    match validity {
        None => Failure(
            format!("{file} cannot be read as a certificate"),
            "point `listen.tls.cert_file` at a PEM chain",
        ),
        Some((from, _)) if from > now_ms() => Failure(
            format!("{file} is not valid before {}", output::time(from)),
            "check this machine's clock",
        ),
        Some((_, until)) if until < now_ms() => {
            Failure(format!("{file} expired at {}", output::time(until)), renew)
        }
        Some((_, until)) if until < now_ms() + 14 * DAY_MS => {
            Warning(format!("{file} expires at {}", output::time(until)), renew)
        }
        Some((_, until)) => Good(format!("{file} is valid until {}", output::time(until))),
    }
}

async fn fetch(origin: &Origin, config: &Config, method: Method, path: &'static str) -> Result<(u16, Value)> {
    let mut request = Box::<Request>::default();
    (*request.method_mut(), *request.uri_mut()) = (method, http::Uri::from_static(path));
    let exchange = async {
        let (head, body) =
            Pool::new(origin.clone(), &config.homeserver.authorities).send(request).await?.into_parts();
        let body = Budget::new(1 << 20, 1 << 20).collect(body).await?;
        Ok((head.status.as_u16(), serde_json::from_slice(&body).unwrap_or_default()))
    };
    tokio::time::timeout(Duration::from_secs(10), exchange).await?
}

async fn public_url(origin: &Origin, config: &Config) -> Finding {
    let bypassed = "route all of /_matrix through the sidecar, workers' paths included";
    match fetch(origin, config, Method::GET, "/_matrix/client/versions").await {
        Err(error) => {
            return Failure(
                error.to_string(),
                "start the sidecar and the proxy in front of it, or correct `homeserver.public_url`",
            );
        }
        Ok((_, versions)) if versions["unstable_features"][NOTICE_FLAG.unstable] != true => {
            return Failure(format!("{origin} does not pass through the sidecar"), bypassed);
        }
        Ok(_) => {}
    }
    // Synapse wants a signature before it looks at the body, and the sidecar looks first.
    match fetch(origin, config, Method::PUT, "/_matrix/federation/v1/send/doctor").await {
        Ok((400, error)) if error == crate::matrix::Error::not_json().into_public().body => {
            Good(format!("{origin} passes through the sidecar"))
        }
        _ => Warning(
            format!("clients at {origin} pass through the sidecar, and federation there does not"),
            "if other servers use this URL, route /_matrix/federation through the sidecar too",
        ),
    }
}

async fn push_relay(origin: &Origin, config: &Config) -> Finding {
    match fetch(origin, config, Method::GET, "/healthz").await {
        Ok((200, _)) => {
            Good(format!("answers at {origin}; Synapse's `ip_range_whitelist` must allow that address"))
        }
        _ => Warning(
            format!("does not answer at {origin} from here"),
            "start the sidecar, or point `suppression.push_relay.url` at its internal listener",
        ),
    }
}
