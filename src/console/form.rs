//! The fields of a query or of a posted form.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures_util::stream;
use http::StatusCode;

use crate::{
    matrix::{Error, Result},
    wire::{Body, Budget, Overflow},
};

/// No form has nearly as many. The rest are ignored.
const MAX_FIELDS: usize = 32;
/// A body that keeps arriving gets this long in all.
const MAX_BODY_TIME: Duration = Duration::from_secs(300);

/// Values by name. Of two with the same name, the first counts.
#[derive(Default)]
pub struct Form {
    fields: Vec<(String, String)>,
    upload: Option<Bytes>,
}

impl Form {
    /// Reads a query, or a body of the type `application/x-www-form-urlencoded`.
    pub fn decode(encoded: &[u8]) -> Self {
        let mut form = Self::default();
        for (name, value) in url::form_urlencoded::parse(encoded).take(MAX_FIELDS) {
            form.add(&name, &value);
        }
        form
    }

    /// Browsers send each line break as CR LF. PostgreSQL cannot hold a NUL.
    fn add(&mut self, name: &str, value: &str) {
        let value = value.replace("\r\n", "\n").replace('\0', "\u{fffd}");
        self.fields.push((name.to_owned(), value));
    }

    /// Reads a posted form within `budget`. It gives up if nothing arrives for `max_pause`.
    pub async fn read(
        content_type: &str,
        body: Body,
        budget: &Budget,
        max_pause: Duration,
    ) -> Result<Self> {
        let reading = budget.collect_unless_stalled(body, Some(max_pause));
        let bytes = tokio::time::timeout(MAX_BODY_TIME, reading)
            .await
            .unwrap_or(Err(Overflow::Stalled))
            .map_err(unreadable)?;
        match multer::parse_boundary(content_type) {
            Ok(boundary) => Self::decode_multipart(bytes, boundary)
                .await
                .map_err(|_| Error::invalid("The form arrived damaged. Send it again.")),
            Err(_) => Ok(Self::decode(&bytes)),
        }
    }

    async fn decode_multipart(bytes: Bytes, boundary: String) -> multer::Result<Self> {
        let whole = stream::iter([Ok::<_, Infallible>(bytes)]);
        let mut parts = multer::Multipart::new(whole, boundary);
        let mut form = Self::default();
        for _ in 0..MAX_FIELDS {
            let Some(part) = parts.next_field().await? else {
                break;
            };
            let name = part.name().unwrap_or_default().to_owned();
            let is_file = part.file_name().is_some();
            let content = part.bytes().await?;
            if !is_file {
                form.add(&name, &String::from_utf8_lossy(&content));
            } else if !content.is_empty() {
                form.upload = Some(content);
            }
        }
        Ok(form)
    }

    /// A field's value. A missing field is empty.
    pub fn get(&self, name: &str) -> &str {
        let field = self.fields.iter().find(|(key, _)| key == name);
        field.map_or("", |(_, value)| value)
    }

    /// A field's value without the white space around it, unless nothing is left.
    pub fn text(&self, name: &str) -> Option<&str> {
        Some(self.get(name).trim()).filter(|text| !text.is_empty())
    }

    /// Whether a checkbox is ticked.
    pub fn is_set(&self, name: &str) -> bool {
        self.get(name) == "1"
    }

    /// The fields as a query, with one of them set to `value`, or left out if that is empty.
    pub fn query_with(&self, name: &str, value: &str) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(self.fields.iter().filter(|(key, _)| key != name));
        if !value.is_empty() {
            query.append_pair(name, value);
        }
        query.finish()
    }

    /// The file that came with the form, if one was chosen.
    pub fn upload(&self) -> Option<&[u8]> {
        self.upload.as_deref()
    }
}

fn unreadable(overflow: Overflow) -> Error {
    match overflow {
        Overflow::TooLarge(limit) => Error::refused(
            StatusCode::PAYLOAD_TOO_LARGE,
            "M_TOO_LARGE",
            format!(
                "The form is larger than {} KiB. Go back and shorten it.",
                limit / 1024
            ),
        ),
        Overflow::NoRoom | Overflow::OverShare => {
            Error::Busy("Too many large forms are arriving. Try again.")
        }
        Overflow::Stalled | Overflow::Broken(_) => {
            Error::invalid("The form did not arrive whole. Send it again.")
        }
    }
}
