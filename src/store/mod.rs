//! Everything that outlives a process: records, jobs and the audit log, in SQLite or PostgreSQL.

mod audit;
mod bus;
mod database;
mod jobs;
mod mirror;
mod records;
mod schema;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use bus::Subscriber;
pub use jobs::Job;
pub use mirror::Mirror;
pub use records::Records;

use crate::{config::StoreLocation, matrix::Result};

#[derive(Clone)]
pub struct Store {
    database: Arc<database::Database>,
    bus: Arc<bus::Bus>,
    /// Wakes this process's workers when it adds a job.
    work: Arc<tokio::sync::Notify>,
}

impl Store {
    /// Opens the store, and brings its format up to date.
    pub async fn open(location: &StoreLocation) -> Result<Self> {
        let database = database::Database::connect(location).await?;
        schema::migrate(&database).await?;
        Ok(Self { database: Arc::new(database), bus: Arc::default(), work: Arc::default() })
    }

    /// Closes the connections. SQLite then folds its write-ahead log into the file.
    pub async fn close(&self) {
        self.database.close().await;
    }

    /// Copies everything into an empty store, and returns the number of rows.
    pub async fn copy_into(&self, target: &Self) -> Result<usize> {
        schema::copy(&self.database, &target.database).await
    }

    /// Proves that the store takes a write.
    pub async fn probe(&self) -> Result<()> {
        self.records("probe").put("", &()).await
    }
}
