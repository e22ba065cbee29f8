//! Whether the store opens and takes writes.

use super::{Failure, Good, Report};
use crate::{app::App, config::Config, matrix::Error};

/// `opened` is what came of opening the store.
pub async fn check(opened: Result<&App, &Error>, config: &Config, report: &mut Report) {
    let outcome = match opened {
        Ok(app) => app.context.store.probe().await,
        Err(error) => Err(error.clone()),
    };
    let finding = match outcome {
        Ok(()) => Good(format!("{} takes writes", config.store)),
        Err(error) => Failure(error.to_string(), "check `store.url`, and that this user may write there"),
    };
    report.add("store", finding);
}
