//! A baseline that a sync stores at once, and that a lookup can fill in after the sync has ended.

use std::sync::{Arc, OnceLock};

use super::infer::Baseline;

/// A room's baseline, which a lookup may still be working on.
#[derive(Clone)]
pub struct SharedBaseline {
    /// `RoomSpam::earliest` when the baseline was made. If that has changed since, the room may
    /// have had no spam for a while. Syncs do not update a baseline then, so it must not be used.
    pub earliest_spam: i64,
    pub baseline: Arc<OnceLock<Baseline>>,
}

impl SharedBaseline {
    /// Sets the baseline, unless it is set already.
    pub fn fill(&self, baseline: Baseline) {
        let _ = self.baseline.set(baseline);
    }
}
