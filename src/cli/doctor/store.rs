//! Whether the store opens and takes writes.

use super::{Diagnosis, Failure, Good};
use crate::{config::Config, matrix::Error, pipeline::Pipeline, store::Store};

/// `opened` is what came of opening the store.
pub async fn check(opened: Result<&Pipeline, &Error>, config: &Config, diagnosis: &mut Diagnosis) {
    let outcome = match opened {
        Ok(app) => try_out(&app.context.store).await,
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

/// The trial write reaches only one of the tables, so the rights on the others are looked up.
async fn try_out(store: &Store) -> Result<(), Error> {
    store.check_rights().await?;
    store.probe().await
}
