//! A baseline that a sync stores at once, and that a lookup can fill in after the sync has ended.

use std::sync::{Arc, OnceLock};

use super::infer::Baseline;
use crate::suppression::verdicts::RoomSpam;

/// A room's baseline, which a lookup may still be working on.
#[derive(Clone)]
pub struct SharedBaseline {
    /// The room's spam when the baseline was made.
    spam: RoomSpam,
    pub baseline: Arc<OnceLock<Baseline>>,
}

impl SharedBaseline {
    /// A baseline that is still to be filled in.
    pub fn new(spam: RoomSpam) -> Self {
        let baseline = Arc::default();
        Self { spam, baseline }
    }

    /// Whether a sync can build on it. If the earliest spam has changed, the room may have had none
    /// for a while, and syncs do not update a baseline then. After an undo it would hide too much.
    pub fn holds_for(&self, spam: RoomSpam) -> bool {
        self.spam.earliest == spam.earliest && self.spam.undone == spam.undone
    }

    /// Sets the baseline, unless it is set already.
    pub fn fill(&self, baseline: Baseline) {
        let _ = self.baseline.set(baseline);
    }
}
