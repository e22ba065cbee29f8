//! Which room IDs can be acted on. Another server chooses the ID, and Synapse stores an invite
//! under almost any.

use ruma_common::{RoomId, ServerName};

/// With every byte percent-encoded, an ID of this length still fits in a request to Synapse.
const MAX_BYTES: usize = 4096;
/// The length of the hash that names a room from version 12.
const HASH_LENGTH: usize = 43;

/// Whether Synapse's admin API can block and delete a room with this ID.
pub fn is_manageable_room_id(id: &str) -> bool {
    if id.len() > MAX_BYTES || RoomId::parse(id).is_err() {
        return false;
    }
    let Some((_, server)) = id.split_once(':') else {
        let hash = &id[1..];
        let is_base64 = hash
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        return hash.len() == HASH_LENGTH && is_base64;
    };
    ServerName::parse(server).is_ok_and(|server| !server.host().split('.').any(str::is_empty))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_local_part_will_do_but_the_server_must_be_one() {
        let (hash, long) = (
            format!("!{}", "a".repeat(43)),
            format!("!{}:x", "é".repeat(2000)),
        );
        for id in [
            "!a:x",
            "!:x",
            "!a/\u{1b} ?:x.test:8448",
            "!a:[::1]:80",
            &hash,
            &long,
        ] {
            assert!(is_manageable_room_id(id), "{id}");
        }
        let endless = format!("!{}:x", "a".repeat(MAX_BYTES));
        for id in [
            "", "!", "a:x", "!short", "!a\0:x", "!a:", "!a:x_y", "!a:x..y", "!a:é", &endless,
        ] {
            assert!(!is_manageable_room_id(id), "{id}");
        }
    }
}
