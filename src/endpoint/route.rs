//! Routes that Synapse does not have, and that a feature adds.

use http::Method;

use crate::wire::query::segment;

/// A route that the sidecar serves itself. It must be a `static`, since routes are told apart by
/// their address.
#[derive(Debug)]
pub struct Route {
    methods: &'static [Method],
    prefixes: &'static [&'static str],
    path: &'static str,
    pub(super) label: &'static str,
    pub(super) restricts_account: bool,
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// The decoded parts of a path that stand for `{room}` and `{user}`.
#[derive(Default)]
pub(super) struct Captures {
    pub room: Option<String>,
    pub user: Option<String>,
}

impl Route {
    /// `path` follows each of the `prefixes`, which end with a slash. Its segments `{room}` and
    /// `{user}` match any text. `label` is the route's `endpoint` label in metrics and logs.
    pub const fn new(
        methods: &'static [Method],
        prefixes: &'static [&'static str],
        path: &'static str,
        label: &'static str,
    ) -> Self {
        Self {
            methods,
            prefixes,
            path,
            label,
            restricts_account: false,
        }
    }

    /// Marks it as a route by which an admin reads or changes whether `{user}` may act.
    pub const fn restricting_an_account(self) -> Self {
        Self {
            restricts_account: true,
            ..self
        }
    }

    /// Whether the route has this method. `HEAD` goes with `GET`.
    pub(super) fn takes(&self, method: &Method) -> bool {
        self.methods.contains(if method == Method::HEAD {
            &Method::GET
        } else {
            method
        })
    }

    /// `None` if the raw path is not this route's.
    pub(super) fn capture(&self, path: &str) -> Option<Captures> {
        let mut given = self
            .prefixes
            .iter()
            .find_map(|prefix| path.strip_prefix(prefix))?
            .split('/');
        let mut captures = Captures::default();
        for expected in self.path.split('/') {
            let part = given.next()?;
            match expected {
                "{room}" => captures.room = Some(segment(part).into_owned()),
                "{user}" => captures.user = Some(segment(part).into_owned()),
                _ if part == expected => {}
                _ => return None,
            }
        }
        given.next().is_none().then_some(captures)
    }
}
