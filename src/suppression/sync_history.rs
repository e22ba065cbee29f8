//! What is known about a device at each of its latest sync tokens.
//!
//! A reply builds only on what is kept under the token that the client sent. With any other token,
//! or after a restart, Synapse is asked instead. Only devices that have met spam are kept.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::counts::Baselines;
use crate::homeserver::{Identity, Viewer};

/// Over all devices, each of which counts as `DEVICE_WEIGHT` beside its rooms.
const MAX_ROOMS: u64 = 500_000;
const DEVICE_WEIGHT: usize = 5;

/// Whether a client has been given the push rule that silences marked events.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum RuleState {
    #[default]
    Unknown,
    /// It has been sent a marked event, and the rules have yet to be read.
    Due,
    /// As `Due`, and the read with this number was too slow for the last sync.
    Reading(u64),
    Delivered,
}

impl RuleState {
    /// Whether the next sync should bring the rules.
    pub fn is_due(self) -> bool {
        matches!(self, Self::Due | Self::Reading(_))
    }
}

/// What holds for a client that has reached one token.
#[derive(Clone, Default)]
pub struct AtToken {
    pub rule: RuleState,
    pub baselines: Baselines,
}

/// One device's syncs under one filter, or on one sliding sync connection.
pub struct Device {
    /// The token of its latest request and that of the reply, since the reply can be lost.
    tokens: Mutex<Vec<(String, Arc<AtToken>)>>,
    /// Held by the one lookup of counts that the device may have under way.
    pub lookup_permit: Arc<Semaphore>,
}

impl Default for Device {
    fn default() -> Self {
        Self {
            tokens: Mutex::default(),
            lookup_permit: Arc::new(Semaphore::new(1)),
        }
    }
}

impl Device {
    /// What holds at this token, if that is kept.
    pub fn at(&self, token: Option<&str>) -> Option<Arc<AtToken>> {
        let tokens = self.tokens.lock();
        let (_, state) = tokens
            .iter()
            .find(|(kept, _)| Some(kept.as_str()) == token)?;
        Some(state.clone())
    }

    /// Notes what holds after a sync from `since` to `next`, and forgets all other tokens.
    pub fn advance(&self, since: Option<&str>, next: String, state: Arc<AtToken>) {
        let mut tokens = self.tokens.lock();
        tokens.retain(|(kept, _)| Some(kept.as_str()) == since && *kept != next);
        tokens.push((next, state));
    }
}

/// The key of a `Device`.
pub fn device_key(caller: &Identity, viewer: &Viewer) -> String {
    let filter = viewer.parameter("filter").unwrap_or_default();
    let connection = viewer
        .connection
        .as_ref()
        .map(|id| format!("sliding {id}"))
        .unwrap_or_default();
    crate::matrix::digest([caller.user(), &caller.device_id, &filter, &connection])
}

/// All devices that have met spam.
pub struct SyncHistory {
    devices: Cache<String, Arc<Device>>,
    is_in_use: AtomicBool,
}

impl Default for SyncHistory {
    fn default() -> Self {
        let weight = |_: &String, device: &Arc<Device>| {
            let tokens = device.tokens.lock();
            let rooms: usize = tokens.iter().map(|(_, state)| state.baselines.len()).sum();
            (DEVICE_WEIGHT + rooms) as u32
        };
        let devices = Cache::builder()
            .max_capacity(MAX_ROOMS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_idle(Duration::from_secs(7 * 86_400))
            .weigher(weight);
        Self {
            devices: devices.build(),
            is_in_use: AtomicBool::new(false),
        }
    }
}

impl SyncHistory {
    /// Whether any device has been kept since the start.
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// The device under a key from `device_key`.
    pub fn get(&self, key: &str) -> Option<Arc<Device>> {
        self.devices.get(key)
    }

    /// Keeps a device, or weighs it again after its rooms have changed.
    pub fn insert(&self, key: String, device: Arc<Device>) {
        self.is_in_use.store(true, Relaxed);
        self.devices.insert(key, device);
    }
}
