//! A reply held whole for inspection, and sent on again edited or as it came.

use bytes::Bytes;
use http::{HeaderValue, header, response::Parts};

use super::Edits;
use crate::{
    json::Json,
    matrix::{Error, Result},
    wire::{Body, Budget, Overflow, Response, gzip},
};

/// Work on more bytes than this leaves the threads that serve other requests.
const LARGE: usize = 512 * 1024;

/// Runs work on `size` bytes, on another thread if that is enough to hold other requests up.
pub async fn off_thread<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    if size < LARGE {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Error::Busy("The server is shutting down."))
}

/// One of Synapse's replies, whole and decompressed.
pub struct Reply {
    head: Parts,
    /// As Synapse sent it. `None` once the body has been replaced.
    original: Option<Bytes>,
    body: Bytes,
    /// What its bytes, and those of any edited copy, count against.
    budget: Budget,
}

fn uninspectable(overflow: Overflow) -> Error {
    match overflow {
        Overflow::NoRoom => Error::Busy("The server is holding too many large replies. Try again."),
        Overflow::OverShare => {
            Error::Busy("The server is holding too many large replies for this client. Try again.")
        }
        other => Error::Upstream(format!("a reply cannot be inspected: {other}")),
    }
}

impl Reply {
    /// Reads a reply whole. It fails for one that is too large or cannot be decompressed.
    pub async fn read(response: Response, budget: Budget) -> Result<Self> {
        let (head, body) = response.into_parts();
        let original = budget.collect(body).await.map_err(uninspectable)?;
        let body = match head
            .headers
            .get(header::CONTENT_ENCODING)
            .map(HeaderValue::as_bytes)
        {
            None | Some(b"identity") => original.clone(),
            // The reply to a `HEAD` names the encoding that its body would have had.
            Some(_) if original.is_empty() => Bytes::new(),
            Some(b"gzip") => {
                let (compressed, budget) = (original.clone(), budget.clone());
                // JSON shrinks about tenfold.
                off_thread(10 * compressed.len(), move || {
                    gzip::inflate(&compressed, &budget)
                })
                .await?
                .map_err(uninspectable)?
            }
            Some(_) => {
                return Err(Error::Upstream(
                    "a reply that must be inspected has an encoding other than gzip".into(),
                ));
            }
        };
        Ok(Self {
            head,
            original: Some(original),
            body,
            budget,
        })
    }

    /// The status that Synapse gave.
    pub fn status(&self) -> http::StatusCode {
        self.head.status
    }

    /// The decompressed body.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The body as JSON.
    pub fn json(&self) -> Result<Json<'_>> {
        Ok(Json::parse(&self.body)?)
    }

    /// Makes edits now, for a later pass to read.
    pub fn apply(&mut self, edits: Edits) -> Result<()> {
        if !edits.is_empty() {
            let mut buffer = self.budget.buffer();
            edits
                .splice(&self.body)
                .iter()
                .try_for_each(|piece| buffer.append(piece))
                .map_err(uninspectable)?;
            self.body = Bytes::from_owner(buffer);
            self.original = None;
        }
        Ok(())
    }

    /// The reply as it stands, still compressed if it came so.
    pub fn unedited(mut self) -> Response {
        let body = self.original.unwrap_or_else(|| {
            self.head.headers.remove(header::CONTENT_ENCODING);
            self.head.headers.remove(header::CONTENT_LENGTH);
            self.body
        });
        Response::from_parts(self.head, body.into())
    }

    /// The reply with these edits. `compress` says whether the client accepts gzip.
    pub async fn edited(self, edits: Edits, compress: bool) -> Result<Response> {
        if edits.is_empty() && self.original.is_some() {
            return Ok(self.unedited());
        }
        let Self {
            mut head,
            body,
            budget,
            ..
        } = self;
        for stale in [
            header::CONTENT_LENGTH,
            header::CONTENT_ENCODING,
            header::ETAG,
        ] {
            head.headers.remove(stale);
        }
        let pieces = edits.splice(&body);
        if !compress {
            return Ok(Response::from_parts(head, Body::Pieces(pieces.into())));
        }
        head.headers
            .insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        head.headers
            .append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        let compressed =
            off_thread(4 * body.len(), move || gzip::deflate(&pieces, &budget)).await?;
        Ok(Response::from_parts(
            head,
            compressed.map_err(uninspectable)?.into(),
        ))
    }
}
