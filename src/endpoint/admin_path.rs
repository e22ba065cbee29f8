//! Recognises `/_synapse/admin` in any spelling that a router between here and Synapse could
//! turn into it: encoded, in other case, with doubled slashes or with dot segments.

use crate::wire::query::segment;

/// Whether any router could take this path for one of Synapse's admin API.
pub fn may_reach_synapse_admin(path: &str) -> bool {
    let decoded = segment(&segment(path)).to_ascii_lowercase();
    let mut resolved: Vec<&str> = Vec::new();
    decoded.split(['/', '\\']).any(|part| {
        match part.split(';').next().unwrap_or_default() {
            "" | "." => {}
            ".." => drop(resolved.pop()),
            part => resolved.push(part),
        }
        resolved == ["_synapse", "admin"]
    })
}
