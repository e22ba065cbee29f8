//! Matrix's own vocabulary: errors, names, power levels and transactions. No I/O.

mod displayed;
mod error;
pub mod names;
mod position;
mod room_id;
mod state;
mod transaction;
pub mod visible_html;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use displayed::{DisplayedText, displayed_text, displayed_texts};
pub use error::{Error, Refusal, Result};
pub use position::SyncPosition;
pub use room_id::is_manageable_room_id;
pub use state::{Power, StateEvent};
pub use transaction::{Pdu, Transaction, signing_origin};

/// Milliseconds since 1970, as Matrix counts time.
pub fn now_ms() -> i64 {
    let elapsed = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    i64::try_from(elapsed.as_millis()).unwrap_or(i64::MAX)
}

/// A minute in milliseconds.
pub const MINUTE_MS: i64 = 60_000;
/// An hour in milliseconds.
pub const HOUR_MS: i64 = 60 * MINUTE_MS;
/// A day in milliseconds.
pub const DAY_MS: i64 = 24 * HOUR_MS;

/// Milliseconds since 1970 in the form of RFC 3339. Other servers choose their events' times, so
/// any number must do.
pub fn timestamp(ms: i64) -> String {
    const END_OF_9999: i64 = 253_402_300_799_000;
    let since = Duration::from_millis(ms.clamp(0, END_OF_9999).unsigned_abs());
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string()
}

/// The server name in a user ID.
pub fn server_of(user: &str) -> &str {
    user.split_once(':').map_or("", |(_, server)| server)
}

/// The part of a user ID between the `@` and the server name.
pub fn localpart_of(user: &str) -> &str {
    let name = user.split_once(':').map_or(user, |(name, _)| name);
    name.strip_prefix('@').unwrap_or(name)
}

/// A server's name without its port and its final dot. Neither makes it another host.
pub fn host_of(server: &str) -> &str {
    let host = match server.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => server,
    };
    host.trim_end_matches('.')
}

/// A short, stable name for a list of values. It is safe in paths and shows nothing of them.
pub fn digest<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> String {
    use base64::Engine;

    let mut context = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    for part in parts {
        context.update(&(part.as_ref().len() as u64).to_be_bytes());
        context.update(part.as_ref());
    }
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(&context.finish().as_ref()[..18])
}

/// A name that no other process will pick. Not a secret.
pub fn unique_id() -> String {
    format!(
        "{:012x}{:016x}",
        now_ms(),
        fastrand::u64(..) ^ u64::from(std::process::id())
    )
}
