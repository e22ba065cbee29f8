//! Whether the sidecar can act for users, and what it can do in Matrix Authentication Service (MAS).

use super::{Diagnosis, Failure, Finding, Good, Warning};
use crate::{
    config::Config,
    homeserver::{AuthMetadata, Homeserver},
    matrix::Error,
};

/// These checks need a service account that works.
pub async fn check(homeserver: &Homeserver, config: &Config, diagnosis: &mut Diagnosis) {
    let metadata = match homeserver.recent_auth_metadata().await {
        Ok(metadata) => metadata,
        Err(error) => {
            let detail = format!("cannot tell whether Synapse uses it: {error}");
            let fix = "check that MAS runs, and that Synapse reaches it";
            return diagnosis.add("MAS", Failure(detail, fix));
        }
    };
    if homeserver.has_appservice() || metadata.is_some() {
        diagnosis.add("application service", appservice(homeserver).await);
    }
    let Some(metadata) = metadata else {
        if homeserver.mas.has_admin_api() {
            let detail = "is in the settings, and Synapse does not use it".into();
            diagnosis.add("MAS", Warning(detail, "remove [mas]"));
        }
        return;
    };
    diagnosis.add("MAS", Good(format!("{} handles logins", metadata.issuer)));
    diagnosis.add("MAS admin API", admin_api(homeserver).await);
    if config.console.is_some() {
        diagnosis.add("console sign-in", sign_in(homeserver, &metadata).await);
    }
}

async fn appservice(homeserver: &Homeserver) -> Finding {
    if !homeserver.has_appservice() {
        return Warning(
            "is not set up, so nothing can be done in a user's name, such as moving their pushers"
                .into(),
            "run `astrocyte init --appservice`",
        );
    }
    match homeserver.check_appservice().await {
        Ok(()) => Good("lets the sidecar act for users".into()),
        Err(Error::Refused(_)) => Failure(
            "Synapse does not let its token act for this server's users".into(),
            "put the registration from `astrocyte init --appservice` in Synapse's `app_service_config_files`, and restart Synapse",
        ),
        Err(error) => Warning(format!("cannot be tested: {error}"), "run this again"),
    }
}

async fn admin_api(homeserver: &Homeserver) -> Finding {
    let Ok(Some(api)) = homeserver.mas_admin_api().await else {
        return Warning(
            "is not set up, so users cannot be locked from here, and an admin is known only by their token".into(),
            "set `mas.admin_url`, `mas.client_id` and `mas.client_secret_file`, as docs/mas.md shows",
        );
    };
    match api.admins().await {
        Ok(admins) => Good(format!("answers; its admins number {}", admins.len())),
        Err(error) => Failure(
            error.to_string(),
            "`mas.admin_url` needs a listener with the `adminapi` resource, and the client must be in MAS's `clients`, with this secret, and in `policy.data.admin_clients`; if MAS's public address cannot be reached from here, set `mas.url`",
        ),
    }
}

async fn sign_in(homeserver: &Homeserver, metadata: &AuthMetadata) -> Finding {
    match homeserver.mas.check_token_endpoint(metadata).await {
        Ok(()) => Good("the sidecar reaches MAS".into()),
        Err(error) => Failure(
            error.to_string(),
            "set `mas.url` to a listener of MAS's that has the `oauth` resource",
        ),
    }
}
