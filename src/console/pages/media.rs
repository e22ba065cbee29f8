//! The file of a reported event. It is fetched with the person's own token, only when they ask.

use std::{sync::LazyLock, time::Duration};

use http::header;

use super::{
    evidence::{File, Version},
    report,
};
use crate::{
    console::{access::Person, reply, visit::Visit},
    matrix::{Error, Result},
    reports::Reports,
    wire::{Budget, Response},
};

const MAX_FILE_BYTES: usize = 20 << 20;
const MAX_BUFFERED_BYTES: usize = 100 << 20;
const TIMEOUT: Duration = Duration::from_secs(120);

/// The type of an image that can hold no script, from its first bytes. The uploader chose the type
/// that Synapse gives, so that is not asked.
fn image_type(file: &[u8]) -> Option<&'static str> {
    if file.starts_with(b"\x89PNG\r\n\x1a\n") {
        Some("image/png")
    } else if file.starts_with(b"\xff\xd8\xff") {
        Some("image/jpeg")
    } else if file.starts_with(b"GIF87a") || file.starts_with(b"GIF89a") {
        Some("image/gif")
    } else if file.starts_with(b"RIFF") && file.get(8..12) == Some(b"WEBP") {
        Some("image/webp")
    } else {
        None
    }
}

/// `GET /report/media`. The address comes from the evidence, so no other file can be asked for.
pub async fn download(visit: &Visit, person: &Person) -> Result<Response> {
    static FILES: LazyLock<Budget> =
        LazyLock::new(|| Budget::new(MAX_FILE_BYTES, MAX_BUFFERED_BYTES));

    let entry = report::find(visit, person).await?;
    let reports = visit.app.features.get::<Reports>();
    let evidence = reports.show(entry, &person.user).await?.evidence;
    let wanted = visit.fields.text("version").unwrap_or("sent");
    let versions = evidence.iter().flat_map(Version::all_of);
    let mut files = versions.flat_map(|version| version.files);
    let Some(File { address, .. }) = files.find(|file| file.key == wanted) else {
        return Err(Error::not_found("The reported message has no file."));
    };

    let homeserver = &visit.app.context.homeserver;
    let download = homeserver.download(&person.credentials, address.as_str().into(), &FILES);
    let file = tokio::time::timeout(TIMEOUT, download)
        .await
        .map_err(|_| Error::Upstream("a file did not arrive in time".into()))??;
    let mut response = match image_type(&file) {
        Some(content_type) => reply::with_type(content_type, file),
        None => {
            let mut response = reply::with_type("application/octet-stream", file);
            let disposition = "attachment; filename=\"reported-file.bin\"";
            reply::set(&mut response, header::CONTENT_DISPOSITION, disposition);
            response
        }
    };
    let policy = "sandbox; default-src 'none'; frame-ancestors 'none'";
    reply::set(&mut response, header::CONTENT_SECURITY_POLICY, policy);
    Ok(response)
}
