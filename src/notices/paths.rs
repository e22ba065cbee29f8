//! The parts of a client's path, for the few cases in which notices need more than its `Action`.

/// The raw segments that follow `/_matrix/client/` and the API's version. Any other path has none.
pub fn client_route(path: &str) -> Vec<&str> {
    let Some(rest) = path.strip_prefix("/_matrix/client/") else {
        return Vec::new();
    };
    let segments: Vec<_> = rest.splitn(10, '/').collect();
    match &segments[..] {
        ["api", "v1", route @ ..] => route.to_vec(),
        ["unstable", prefix, route @ ..] if prefix.contains('.') => route.to_vec(),
        [_, route @ ..] => route.to_vec(),
        [] => Vec::new(),
    }
}
