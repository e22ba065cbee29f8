//! Whether the store opens and takes writes.

use super::{Diagnosis, Failure, Good};
use crate::{config::Config, matrix::Error, pipeline::Pipeline};

/// `opened` is what came of opening the store.
pub async fn check(opened: Result<&Pipeline, &Error>, config: &Config, diagnosis: &mut Diagnosis) {
    let outcome = match opened {
        Ok(app) => app.context.store.probe().await,
        Err(error) => Err(error.clone()),
    };
    let finding = match outcome {
        Ok(()) => Good(format!("{} takes writes", config.store)),
        Err(error) => Failure(
            error.to_string(),
            "check `store.url`, and that this user may write there",
        ),
    };
    diagnosis.add("store", finding);
}
