//! Whether the service account works, and whether it can lapse.

use super::{Diagnosis, Failure, Finding, Good, Warning};
use crate::{
    homeserver::{Actor, Homeserver, ServiceStatus},
    matrix::{Error, Refusal},
};

const NEW_TOKEN_FROM_MAS: &str = "run `mas-cli manage issue-compatibility-token NAME \
    --yes-i-want-to-grant-synapse-admin-privileges` for the service account, which must exist in MAS and not be \
    locked there; put the token in `homeserver.admin_token_file`, and reload";

/// Each check here needs the one before it.
pub async fn check(homeserver: &Homeserver, diagnosis: &mut Diagnosis) {
    let identified = tokio::try_join!(
        homeserver.service_account(),
        homeserver.is_admin(Actor::Service)
    );
    let is_under_mas = homeserver.is_under_mas().await.unwrap_or_default();
    let service = match identified {
        Ok((service, true)) => service,
        Ok((service, false)) => {
            let fix = if is_under_mas {
                NEW_TOKEN_FROM_MAS
            } else {
                "make it an admin"
            };
            return diagnosis.add(
                "token",
                Failure(format!("{} is not a server admin", service.user()), fix),
            );
        }
        Err(error) => return diagnosis.add("token", refused(&error, is_under_mas)),
    };
    diagnosis.add(
        "token",
        Good(format!("{} is a server admin", service.user())),
    );

    let finding = match homeserver.service_status().await {
        Ok(status) => status_finding(&status),
        Err(error) => Warning(
            format!("cannot tell whether it can lapse: {error}"),
            "run this again",
        ),
    };
    diagnosis.add("service account", finding);

    if !homeserver
        .is_rate_limit_lifted(service.user())
        .await
        .unwrap_or(false)
    {
        let detail =
            "the service account is rate-limited, so notices and reports will be slow".into();
        let fix = "lift it with the admin API's override_ratelimit, as `astrocyte init` does";
        diagnosis.add("rate limit", Warning(detail, fix));
    }
}

fn refused(error: &Error, is_under_mas: bool) -> Finding {
    let fix = match error.refusal().map(Refusal::errcode) {
        None => "point `homeserver.admin_url` at Synapse's main process",
        Some(_) if is_under_mas => NEW_TOKEN_FROM_MAS,
        Some("M_USER_LOCKED") => "unlock the service account, as another admin",
        Some("ORG_MATRIX_EXPIRED_ACCOUNT") => {
            "renew the service account with the admin API's account_validity, as another admin"
        }
        Some(_) => {
            "put a valid admin's token in `homeserver.admin_token_file`; `astrocyte init` in an empty folder makes one"
        }
    };
    Failure(error.to_string(), fix)
}

fn status_finding(status: &ServiceStatus) -> Finding {
    let user = &status.user;
    if let Some(restriction) = status.restriction() {
        let detail = format!("{user} is {restriction}, so notices and reports do not arrive");
        return Failure(detail, "undo that with Synapse's admin API");
    }
    if !status.may_lapse() && status.is_under_mas {
        return Good("it does not expire; its token lasts as long as MAS lets it".into());
    }
    if !status.may_lapse() {
        return Good("neither it nor its token expires".into());
    }
    if status.is_token_gone {
        return Warning(
            format!(
                "the token of {user} expired and was then logged out or deleted, and its standby still works"
            ),
            "replace the token as docs/operating.md says; deactivating the issuer account ends the standby",
        );
    }
    if !status.is_automated() {
        let detail = format!(
            "{user} is a person's kind of account, which token lifetimes, account_validity, user_consent and the limit on monthly users can stop"
        );
        return Warning(
            detail,
            "if it is the sidecar's own, set its user_type to \"support\" with the admin API",
        );
    }
    let fix = "start the sidecar, which then makes a standby token; if it runs, its log says why it could not";
    Warning(
        format!("the token of {user} may expire, and there is no standby for it"),
        fix,
    )
}
