//! Who a reply is for, kept from the request for when the reply has come.

use std::borrow::Cow;

use super::{Call, Credentials};
use crate::{
    matrix::Result,
    wire::{Client, gzip, query},
};

/// What editing a reply needs to know of the request, which has been forwarded by then.
pub struct Viewer {
    pub credentials: Credentials,
    /// Whose share of the memory for replies the reply takes.
    pub client: Client,
    pub accepts_gzip: bool,
    /// In sliding sync, which of the device's connections this is.
    pub connection: Option<String>,
    query: String,
}

impl Viewer {
    /// Notes who is asking, before the request is forwarded.
    pub async fn of(call: &mut Call) -> Result<Self> {
        let credentials = call.credentials().await?;
        Ok(Self {
            credentials,
            client: call.client(),
            accepts_gzip: gzip::is_accepted(call.headers()),
            connection: None,
            query: call.uri().query().unwrap_or_default().to_owned(),
        })
    }

    /// The decoded value of a parameter in the request's query.
    pub fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        query::parameter(&self.query, name)
    }
}
