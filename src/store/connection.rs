//! What every connection to a database shares: its time limits, and SQLite's options and errors.

use std::{path::Path, time::Duration};

use sqlx::{ConnectOptions, sqlite::SqliteConnectOptions};

use crate::matrix::{Error, Result};

/// How long any one query may take.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// How long SQLite waits for another process's lock.
pub const BUSY_TIMEOUT: Duration = Duration::from_millis(2500);

/// Runs a query, and fails if it takes longer than `TIMEOUT`.
pub async fn in_time<T>(query: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    within(TIMEOUT, query).await
}

/// Runs a query, and fails if it takes longer than `limit`.
pub async fn within<T>(limit: Duration, query: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    match tokio::time::timeout(limit, query).await {
        Ok(outcome) => Ok(outcome?),
        Err(_) => Err(Error::Store("it did not answer in time".into())),
    }
}

/// The options for a connection to a file that exists.
pub fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .busy_timeout(BUSY_TIMEOUT)
        .disable_statement_logging()
}

/// Whether the error means that another process is using the file.
pub fn is_busy(error: &sqlx::Error) -> bool {
    primary_code(error) == Some(5)
}

/// Whether the error means that the file is corrupt, or is no database.
pub fn is_damage(error: &sqlx::Error) -> bool {
    matches!(primary_code(error), Some(11 | 26))
}

fn primary_code(error: &sqlx::Error) -> Option<u32> {
    let extended: u32 = error.as_database_error()?.code()?.parse().ok()?;
    Some(extended & 0xff)
}
