//! How a feature has a notice sent to local users. No feature imports another, so the one that sends
//! notices registers here, and those that have something to say ask here.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;

use crate::matrix::{Error, Result};

/// A read-only notice from the service account, which its recipients may leave at once.
pub struct Announcement {
    /// Names the occasion, such as a room and the time of its block. For at least 7 days, a second
    /// announcement with the same ID is dropped, so a job can repeat the call.
    pub id: String,
    /// User IDs. Those of other servers are left out.
    pub recipients: Vec<String>,
    /// The name of each recipient's room.
    pub title: String,
    /// Plain text. It is never read as Markdown or HTML.
    pub text: String,
    /// Who asked for it, for the audit log.
    pub actor: String,
}

/// The feature that sends notices.
#[async_trait]
pub trait SendsNotices: Send + Sync {
    /// Stores the announcement as a durable job, and returns without waiting for its delivery.
    async fn announce(&self, announcement: Announcement) -> Result<()>;
}

/// The way to that feature, from `Context`.
#[derive(Default)]
pub struct Notifier(OnceLock<Arc<dyn SendsNotices>>);

impl Notifier {
    /// Sets the feature that sends notices. It calls this when it is made.
    pub fn register(&self, sender: Arc<dyn SendsNotices>) {
        let _ = self.0.set(sender);
    }

    /// As `SendsNotices::announce`.
    pub async fn announce(&self, announcement: Announcement) -> Result<()> {
        match self.0.get() {
            Some(sender) => sender.announce(announcement).await,
            None => Err(Error::Busy("This server sends no notices.")),
        }
    }
}
