//! Real servers on loopback: Synapse, PostgreSQL and the built binary.

mod client;
mod federation;
mod mas;
mod mock;
mod postgres;
mod process;
mod sidecar;
mod synapse;
mod workers;

use std::{
    cell::Cell,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread::sleep,
    time::{Duration, Instant},
};

pub use client::*;
pub use mas::*;
pub use mock::*;
pub use postgres::*;
pub use process::*;
pub use serde_json::{Value, json};
pub use sidecar::*;
pub use synapse::*;
pub use workers::*;

pub const NOTICE_TYPE: &str = "org.matrix.msc4279.server_notice";
pub const NOTICE: &str = "org.matrix.msc4279.notice";
pub const READONLY: &str = "org.matrix.msc4279.notice_readonly";
pub const LEAVE_RULES: &str = "org.matrix.msc4279.leave_rules";
pub const CANNOT_LEAVE: &str = "M_CANNOT_LEAVE_SERVER_NOTICE_ROOM";
pub const MARKER: &str = "org.matrix.msc4184.push_rules_executed";
pub const REPORT_TYPE: &str = "org.matrix.msc4226.report";

/// A Synapse, and the sidecar through which its clients and other servers reach it.
pub struct Server {
    pub synapse: Synapse,
    pub sidecar: Sidecar,
    pub admin: User,
    /// Its report moderator.
    pub moderator: User,
}

impl Server {
    pub fn start(synapse_settings: Value) -> Self {
        Self::before(Synapse::start(synapse_settings))
    }

    pub fn before(synapse: Synapse) -> Self {
        let moderator = synapse.register("moderator", false);
        let settings = format!(
            "[[listen]]\naddress = '{}'\n{}\n{}\n[reports]\nmoderators = ['{}']\nallow_networks = ['127.0.0.0/8']",
            synapse.name,
            tls_setting(),
            RELAY,
            moderator.id
        );
        let sidecar = Sidecar::start(&synapse, &settings);
        let admin = synapse.register(&unique("admin"), true).via(&sidecar);
        Self {
            moderator: moderator.via(&sidecar),
            admin,
            synapse,
            sidecar,
        }
    }

    /// A new user, who goes through the sidecar.
    pub fn user(&self) -> User {
        self.synapse
            .register(&unique("user"), false)
            .via(&self.sidecar)
    }

    pub fn users<const N: usize>(&self) -> [User; N] {
        std::array::from_fn(|_| self.user())
    }

    /// Another sidecar for the same Synapse, with its own store and service account.
    pub fn another(&self, settings: &str) -> Sidecar {
        Sidecar::start(&self.synapse, settings)
    }

    pub fn notice_to(&self, user: &User) -> String {
        self.admin
            .create_room(json!({ "preset": NOTICE, "invite": [user.id] }))
    }
}

pub fn home() -> &'static Server {
    static HOME: LazyLock<Server> = LazyLock::new(|| Server::start(json!({})));
    if IS_HOME_UNDER_MAS.get() {
        return under_mas();
    }
    &HOME
}

thread_local!(static IS_HOME_UNDER_MAS: Cell<bool> = const { Cell::new(false) });

/// Hands its logins to MAS. Its sidecars have an application service.
pub fn under_mas() -> &'static Server {
    static SERVER: LazyLock<Server> =
        LazyLock::new(|| Server::before(Synapse::start_under_mas(json!({}))));
    &SERVER
}

/// Runs a test with `under_mas()` as its `home()`.
pub fn run_under_mas(test: fn()) {
    IS_HOME_UNDER_MAS.set(true);
    test();
    IS_HOME_UNDER_MAS.set(false);
}

/// Federates with the others. It compresses, and hides from reporters whether an event exists.
pub fn remote() -> &'static Server {
    static REMOTE: LazyLock<Server> = LazyLock::new(|| {
        Server::start(
            json!({ "compress": true, "experimental_features": { "msc4277_enabled": true } }),
        )
    });
    &REMOTE
}

pub fn with_module() -> &'static Server {
    static SERVER: LazyLock<Server> = LazyLock::new(|| {
        Server::start(json!({ "modules": [{ "module": "astrocyte_blocks.BlockedRooms" }] }))
    });
    &SERVER
}

/// Has Synapse's default rate limits on messages, rooms, joins and invites.
pub fn rate_limited() -> &'static Server {
    let defaults = || json!({ "rc_message": null, "rc_room_creation": null, "rc_joins": null, "rc_invites": null, "rc_joins_per_room": null });
    static SERVER: std::sync::OnceLock<Server> = std::sync::OnceLock::new();
    SERVER.get_or_init(|| Server::start(defaults()))
}

/// Names with one prefix sort in the order in which they were made.
pub fn unique(prefix: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("{prefix}{:05}", NEXT.fetch_add(1, Relaxed))
}

/// Waits for something that happens by itself.
#[track_caller]
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(
            start.elapsed() < Duration::from_secs(240),
            "gave up waiting for {what}"
        );
        sleep(
            Duration::from_millis(20)
                .max(start.elapsed() / 10)
                .min(Duration::from_secs(1)),
        );
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Runs the same work for each item at once, and returns the results in order.
pub fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items
            .into_iter()
            .map(|item| scope.spawn(|| work(item)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

pub trait ValueExt {
    /// An array's items. Anything else has none.
    fn list(&self) -> &[Value];
    fn text(&self) -> String;
    /// Whether the text stands anywhere in the value.
    fn has(&self, text: &str) -> bool;
    /// The item whose `key` is `value`, or null.
    fn find(&self, key: &str, value: &str) -> &Value;
}

impl ValueExt for Value {
    fn list(&self) -> &[Value] {
        self.as_array().map_or(&[], Vec::as_slice)
    }

    #[track_caller]
    fn text(&self) -> String {
        self.as_str()
            .unwrap_or_else(|| panic!("not a string: {self}"))
            .to_owned()
    }

    fn has(&self, text: &str) -> bool {
        self.to_string().contains(text)
    }

    fn find(&self, key: &str, value: &str) -> &Value {
        self.list()
            .iter()
            .find(|item| item[key] == value)
            .unwrap_or(&Value::Null)
    }
}
