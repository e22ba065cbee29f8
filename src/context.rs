//! What every feature works with.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;

use crate::{
    config::Config, homeserver::Homeserver, metrics::Metrics, notifier::Notifier,
    room_blocks::RoomBlocks, room_roles::RoomRoles, sender_rules::SenderRules, store::Store,
    wire::Outbound,
};

/// The settings, Synapse, the store and the metrics of one process.
pub struct Context {
    config: Arc<ArcSwap<Config>>,
    reloads: watch::Sender<()>,
    pub homeserver: Homeserver,
    pub store: Store,
    pub outbound: Outbound,
    pub metrics: Arc<Metrics>,
    pub room_blocks: RoomBlocks,
    pub room_roles: RoomRoles,
    pub sender_rules: SenderRules,
    pub notifier: Notifier,
}

impl Context {
    /// Connects to nothing yet.
    pub fn new(config: Config, store: Store) -> Arc<Self> {
        let (config, metrics) = (
            Arc::new(ArcSwap::from_pointee(config)),
            Arc::<Metrics>::default(),
        );
        let homeserver = Homeserver::new(config.clone(), metrics.clone());
        homeserver.use_store(&store);
        Arc::new(Self {
            config,
            reloads: watch::Sender::new(()),
            homeserver,
            store,
            outbound: Outbound::default(),
            metrics,
            room_blocks: RoomBlocks::default(),
            room_roles: RoomRoles::default(),
            sender_rules: SenderRules::default(),
            notifier: Notifier::default(),
        })
    }

    /// The settings in force. Cheap to take, but not to be kept across a long wait.
    pub fn config(&self) -> Guard<Arc<Config>> {
        self.config.load()
    }

    /// One feature's settings in force.
    pub fn settings<S: std::any::Any + Send + Sync>(&self) -> Arc<S> {
        self.config.load().features.get()
    }

    /// Puts a reloaded configuration in force.
    pub fn reconfigure(&self, config: Config) {
        self.config.store(Arc::new(config));
        self.sender_rules.note_change();
        self.homeserver.forget_service_account();
        self.reloads.send_replace(());
    }

    /// A receiver that is marked as changed by each later reload.
    pub fn reloads(&self) -> watch::Receiver<()> {
        self.reloads.subscribe()
    }
}
