//! Everything that outlives a process, in SQLite or PostgreSQL.
//!
//! A feature keeps its state in `Records`, or in a `Mirror` if requests must read it from memory.
//! Work that must survive a restart is a `Job`. `bus`, `feed` and `replicas` keep the processes that
//! share a store up to date. `sqlite`, `file`, `damage` and `backup` look after a SQLite store's files.
//! `postgres` connects to the other database, and `rights` says what its role lacks.
//! `lists` and `audit` give what people read, in the pages of `paging`.

mod audit;
mod backup;
mod bus;
mod connection;
mod damage;
mod database;
mod feed;
mod file;
mod health;
mod jobs;
mod lists;
mod mirror;
mod paging;
mod postgres;
mod records;
mod replicas;
mod rights;
mod schema;
mod sqlite;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use audit::{AuditEntry, AuditQuery};
pub use backup::{TemporaryCopy, back_up, restore};
pub use bus::Subscriber;
pub use jobs::{Job, JobState};
pub use lists::List;
pub use mirror::Mirror;
pub use paging::{Count, Cursor, PAGE_ROWS, Page};
pub use records::{Records, STANDBY_TOKEN, TOKEN_STATUS};

use crate::{
    config::StoreLocation,
    matrix::{Error, Result},
};
use database::{Database, Pool};
use postgres::{COMMAND_CONNECTIONS, SERVER_CONNECTIONS};
use sqlite::Sqlite;

/// An open store. Its clones share the connections.
#[derive(Clone)]
pub struct Store {
    database: Arc<Database>,
    bus: Arc<bus::Bus>,
    /// Wakes this process's workers when it adds a job.
    work: Arc<tokio::sync::Notify>,
}

impl Store {
    /// Opens and checks the store, or creates it, and brings its format up to date. This is for the
    /// server and `init`.
    pub async fn open(location: &StoreLocation) -> Result<Self> {
        let database = match location {
            StoreLocation::Sqlite(path) => {
                Database::new(Pool::Sqlite(Sqlite::open_or_create(path).await?))
            }
            StoreLocation::Postgres(url) => postgres::connect(url, SERVER_CONNECTIONS).await?,
        };
        Self::new(database).migrated().await
    }

    /// Opens a store that exists, and brings its format up to date. It never creates one, so a
    /// command that looks in the wrong place fails and does not answer "nothing".
    pub async fn open_existing(location: &StoreLocation) -> Result<Self> {
        Self::connect_existing(location).await?.migrated().await
    }

    fn new(database: Database) -> Self {
        Self {
            database: Arc::new(database),
            bus: Arc::default(),
            work: Arc::default(),
        }
    }

    async fn migrated(self) -> Result<Self> {
        let migration = async {
            schema::migrate(&self.database).await?;
            schema::check(&self.database).await?;
            lists::build_if_missing(&self.database).await
        };
        if let Err(error) = migration.await {
            let error = self.explain(error).await;
            self.close().await;
            return Err(error);
        }
        self.database.checkpoint().await;
        Ok(self)
    }

    async fn connect_existing(location: &StoreLocation) -> Result<Self> {
        if let Some(store) = Self::connect_if_any(location).await? {
            return Ok(store);
        }
        let place = match location {
            StoreLocation::Sqlite(path) => {
                format!(
                    "at {}",
                    std::path::absolute(path).as_ref().unwrap_or(path).display()
                )
            }
            StoreLocation::Postgres(_) => "in that PostgreSQL database".into(),
        };
        Err(Error::Store(format!(
            "there is no store {place}; only `astrocyte init` and the server create one"
        )))
    }

    /// Connects without changing the format. Gives nothing if no store is there.
    async fn connect_if_any(location: &StoreLocation) -> Result<Option<Self>> {
        let store = Self::new(match location {
            StoreLocation::Sqlite(path) if file::is_missing_or_empty(path) => return Ok(None),
            StoreLocation::Sqlite(path) => Database::new(Pool::Sqlite(Sqlite::open(path).await?)),
            StoreLocation::Postgres(url) => postgres::connect(url, COMMAND_CONNECTIONS).await?,
        });
        let outcome = match schema::exists(&store.database).await {
            Ok(true) => match schema::check(&store.database).await {
                Ok(()) => return Ok(Some(store)),
                Err(error) => Err(store.explain(error).await),
            },
            // "There is no store" would send the operator to a server that cannot create one.
            Ok(false) => store.check_rights().await.map(|()| None),
            Err(error) => Err(error),
        };
        store.close().await;
        outcome
    }

    /// Closes the connections. A SQLite store is then one whole file.
    pub async fn close(&self) {
        self.database.close().await;
    }

    /// Copies everything into an empty store, and returns the number of rows.
    pub async fn copy_into(&self, target: &Self) -> Result<usize> {
        schema::copy(&self.database, &target.database).await
    }
}
