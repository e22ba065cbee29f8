//! Synapse behind one typed interface: forwarding, the sidecar's own calls, and their caches.
//!
//! No path of Synapse's admin API is called from outside this folder. `api` makes one call, and the
//! other files add methods to `Homeserver` by topic. `issuer`, `standby` and `service_status` keep
//! the service account's token working.

mod admins;
mod allowance;
mod api;
mod auth_metadata;
mod cache;
mod call;
mod credentials;
mod identity;
mod issuer;
mod lockout;
mod login;
mod mas;
mod media;
mod newer_routes;
mod own_data;
mod policy_lists;
mod probes;
mod report_rooms;
mod rooms;
pub mod route_probe;
mod service;
mod service_status;
mod standby;
mod users;
mod viewer;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::TryFutureExt;
use parking_lot::RwLock;
use tokio::sync::Notify;

pub use allowance::Allowance;
pub use api::{Actor, is_unknown_route, patiently, unless_service_is_refused};
pub use auth_metadata::AuthMetadata;
pub use cache::Cache;
pub use call::Call;
pub use credentials::Credentials;
pub use identity::Identity;
pub use issuer::{RateLimitOverride, SERVICE_NAME, issuer_of};
pub use login::{LoginFlows, Proof};
pub use mas::{AdminApi, Authorization, Grant, MasError, MasUser, Rights};
pub use newer_routes::NewerRoute;
pub use policy_lists::{KnownRoom, RoomActivity};
pub use rooms::Purge;
pub use service::Creation;
pub use service_status::ServiceStatus;
pub use users::Account;
pub use viewer::Viewer;

use crate::{
    config::Config,
    matrix::Result,
    metrics::Metrics,
    rewrite::Reply,
    store::Store,
    wire::{Budget, Origin, Pool, Request, Response},
};

/// The connections to Synapse, and what has been learnt from it.
pub struct Homeserver {
    config: Arc<ArcSwap<Config>>,
    metrics: Arc<Metrics>,
    pool: Pool,
    /// Set in the server, and not in a command.
    serves_clients: std::sync::atomic::AtomicBool,
    /// Present where the admin API has a URL of its own.
    admin_pool: Option<Pool>,
    pub requests: Budget,
    pub replies: Budget,
    /// Apart from `replies`, so that clients who fill that cannot make a guard fail.
    lookups: Budget,
    identities: Cache<String, Arc<Identity>>,
    /// For the callers who are not among the `identities`.
    strangers: Allowance,
    service: Cache<(), Arc<Identity>>,
    /// From the first user ID that Synapse has given for any token.
    server_name: OnceLock<String>,
    room_versions: Cache<String, Arc<str>>,
    /// Holds the standby token.
    store: OnceLock<Store>,
    standby: Arc<ArcSwapOption<standby::InUse>>,
    /// What `auth_metadata` gave last.
    last_auth_metadata: Arc<RwLock<Option<Option<Arc<AuthMetadata>>>>>,
    pub mas: mas::Mas,
    seen_admins: Arc<admins::SeenAdmins>,
    reconfigured: Notify,
}

impl Homeserver {
    /// Makes a client that follows each reload of the settings. It connects on first use.
    pub fn new(shared: Arc<ArcSwap<Config>>, metrics: Arc<Metrics>) -> Self {
        let config = shared.load_full();
        let (settings, limits) = (&config.homeserver, &config.limits);
        let pool = |origin: &Origin| {
            Pool::new(
                origin.clone(),
                &settings.authorities,
                &settings.source_addresses,
            )
        };
        let day = Duration::from_secs(86_400);
        Self {
            pool: pool(&settings.url),
            serves_clients: false.into(),
            admin_pool: (settings.admin_url != settings.url).then(|| pool(&settings.admin_url)),
            requests: Budget::new(limits.request_bytes, limits.buffered_request_bytes),
            replies: Budget::new(limits.reply_bytes, limits.buffered_reply_bytes),
            lookups: Budget::new(limits.reply_bytes, limits.buffered_reply_bytes),
            identities: Cache::new("identities", 200_000, day, &metrics),
            strangers: Allowance::default(),
            service: Cache::new("service_account", 1, day, &metrics),
            server_name: OnceLock::new(),
            room_versions: Cache::new("room_versions", 100_000, day, &metrics),
            store: OnceLock::new(),
            standby: Arc::default(),
            last_auth_metadata: Arc::default(),
            mas: mas::Mas::new(&shared),
            seen_admins: Arc::default(),
            reconfigured: Notify::new(),
            config: shared,
            metrics,
        }
    }

    /// For a command that needs no store.
    pub fn alone(config: Config) -> Self {
        Self::new(Arc::new(ArcSwap::from_pointee(config)), Arc::default())
    }

    /// Names the store, which holds the standby token and the admins who have been seen. Without one,
    /// only the configured token is used.
    pub fn use_store(&self, store: &Store) {
        self.store.get_or_init(|| store.clone());
        self.seen_admins.use_store(store);
    }

    /// Another client with the same settings and store, whose calls the metrics do not count. They
    /// then show only what requests and jobs cost Synapse.
    pub fn for_upkeep(&self) -> Self {
        Self {
            store: self.store.clone(),
            standby: self.standby.clone(),
            last_auth_metadata: self.last_auth_metadata.clone(),
            seen_admins: self.seen_admins.clone(),
            ..Self::new(self.config.clone(), Arc::default())
        }
    }

    /// Passes a request on. Its reply is streamed.
    pub fn forward(&self, mut request: Box<Request>) -> impl Future<Output = Result<Response>> {
        let waiting = request.extensions_mut().remove::<call::OnceAccepted>();
        self.pool.send(request).inspect_ok(|response| {
            if let Some(waiting) = waiting.filter(|_| response.status().is_success()) {
                waiting.run();
            }
        })
    }

    /// Passes a request on, and holds its reply for a look.
    pub async fn exchange(&self, call: Call) -> Result<Reply> {
        let budget = self.replies.for_request_of(call.client());
        Reply::read(self.forward(call.for_inspection()).await?, budget).await
    }

    /// Takes over a client's request, so that its body can be read before it is passed on.
    pub fn call(&self, request: Box<Request>) -> Call {
        Call::new(
            request,
            self.requests.clone(),
            self.config.load().limits.body_timeout,
        )
    }
}
