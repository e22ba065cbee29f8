//! Whether Synapse and its admin API answer.

use super::{Diagnosis, Failure, Finding, Good, Warning};
use crate::{
    config::Config,
    homeserver::{Homeserver, NewerRoute},
    matrix::Error,
    wire::Origin,
};

/// The oldest Synapse that is supported. `.ci/run` tests against it.
const OLDEST: (u32, u32) = (1, 136);

/// These checks need no token.
pub async fn check(homeserver: &Homeserver, config: &Config, diagnosis: &mut Diagnosis) {
    if let Err(error) = homeserver.check_reachable().await {
        let fix =
            "start Synapse, or point `homeserver.url` at its listener with the `client` resource";
        return diagnosis.add("Synapse", Failure(error.to_string(), fix));
    }
    diagnosis.add(
        "Synapse",
        Good(format!("answers at {}", config.homeserver.url)),
    );
    let finding = match homeserver.server_version().await {
        Ok(version) => version_finding(&version, &config.homeserver.admin_url),
        Err(error) => Failure(
            error.to_string(),
            "point `homeserver.admin_url` at Synapse's main process",
        ),
    };
    diagnosis.add("admin API", finding);
    if diagnosis.has_failure() {
        return;
    }
    for route in NewerRoute::ALL {
        if let Err(Error::Refused(lack)) = homeserver.require_route(&route).await {
            let detail = lack.message().to_owned();
            diagnosis.add("Synapse's routes", Warning(detail, "upgrade Synapse"));
        }
    }
}

fn version_finding(version: &str, url: &Origin) -> Finding {
    let mut numbers = version
        .split(|it: char| !it.is_ascii_digit())
        .map(|number| number.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) < OLDEST {
        return Warning(
            format!(
                "Synapse {version} is older than {}.{}, the oldest that is supported",
                OLDEST.0, OLDEST.1
            ),
            "upgrade Synapse",
        );
    }
    Good(format!("Synapse {version} at {url}"))
}
