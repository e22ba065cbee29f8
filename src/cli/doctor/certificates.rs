//! Whether the listeners' certificates are valid, and will stay so.

use std::path::Path;

use super::{Diagnosis, Failure, Finding, Good, Warning};
use crate::{
    config::{Config, Tls},
    matrix::{DAY_MS, now_ms, timestamp},
    wire::tls,
};

/// Adds a finding for each listener with TLS.
pub fn check(config: &Config, diagnosis: &mut Diagnosis) {
    for tls in config
        .listen
        .iter()
        .chain(&config.console)
        .filter_map(|listen| listen.tls.as_ref())
    {
        diagnosis.add("certificate", certificate(tls));
    }
}

/// When the first certificate in a file begins and ends to be valid.
fn validity_ms(file: &Path) -> Option<(i64, i64)> {
    let chain = tls::certificates(file).ok()?;
    let (_, certificate) = x509_parser::parse_x509_certificate(chain.first()?).ok()?;
    let validity = certificate.validity();
    Some((
        validity.not_before.timestamp() * 1000,
        validity.not_after.timestamp() * 1000,
    ))
}

fn certificate(tls: &Tls) -> Finding {
    let file = tls.cert_file.display();
    let validity = validity_ms(&tls.cert_file);
    let renew = "renew it, then send the server SIGHUP";
    match validity {
        None => Failure(
            format!("{file} cannot be read as a certificate"),
            "point `listen.tls.cert_file` at a PEM chain",
        ),
        Some((from, _)) if from > now_ms() => Failure(
            format!("{file} is not valid before {}", timestamp(from)),
            "check this machine's clock",
        ),
        Some((_, until)) if until < now_ms() => {
            Failure(format!("{file} expired at {}", timestamp(until)), renew)
        }
        Some((_, until)) if until < now_ms() + 14 * DAY_MS => {
            Warning(format!("{file} expires at {}", timestamp(until)), renew)
        }
        Some((_, until)) => Good(format!("{file} is valid until {}", timestamp(until))),
    }
}
