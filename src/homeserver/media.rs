//! Downloading a file from the media repository.

use bytes::Bytes;
use ruma_common::MxcUri;

use super::{Credentials, Homeserver};
use crate::{
    matrix::{Error, Result},
    wire::{Body, Budget, Overflow, query::escape},
};

impl Homeserver {
    /// Downloads a file with these credentials, into memory that `budget` bounds.
    pub async fn download(
        &self,
        credentials: &Credentials,
        address: &MxcUri,
        budget: &Budget,
    ) -> Result<Bytes> {
        let invalid = || Error::not_found("The file's address is not valid.");
        let (server, id) = address.parts().map_err(|_| invalid())?;
        let mut request = http::Request::get(format!(
            "/_matrix/client/v1/media/download/{}/{}",
            escape(server),
            escape(id)
        ));
        for (name, value) in credentials.headers() {
            request = request.header(name, value);
        }
        let request = request.body(Body::Empty).map_err(|_| invalid())?;

        self.metrics.synapse_calls.inc();
        let response = self.pool.send(Box::new(request)).await?;
        if !response.status().is_success() {
            return Err(Error::not_found(format!(
                "Synapse does not give this file, and answers {}. It may have been removed or quarantined.",
                response.status()
            )));
        }
        match budget.collect(response.into_body()).await {
            Ok(file) => Ok(file),
            Err(Overflow::TooLarge(limit)) => Err(Error::forbidden(format!(
                "The file is larger than {} MiB. Open it in a Matrix client.",
                limit >> 20
            ))),
            Err(Overflow::NoRoom) => Err(Error::Busy("Too many files are open. Try again.")),
            Err(error) => Err(Error::Upstream(format!("a file is unusable: {error}"))),
        }
    }
}
