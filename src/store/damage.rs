//! Finds damage in a SQLite file.
//!
//! A check reads the whole file. A small store is checked before the server starts. A large one is
//! checked while it serves, so that its size does not lengthen a restart.

use std::{
    fs,
    path::Path,
    sync::{Arc, OnceLock},
};

use sqlx::{ConnectOptions, Connection, SqliteConnection};
use tokio_util::sync::CancellationToken;

use super::{
    connection::{is_damage, options},
    file::StoreFile,
};
use crate::matrix::{Error, Result};

/// The largest file that a start waits for.
const MAX_BYTES_BEFORE_START: u64 = 8 << 20;
/// After this many of SQLite's steps, a check looks whether it has been told to stop.
const STEPS_BETWEEN_LOOKS: i32 = 1000;

/// How much of a file is checked.
#[derive(Clone, Copy)]
pub enum Check {
    /// That every page is well formed and used once.
    Pages,
    /// Also that the indexes agree with their tables, which takes several times as long.
    PagesAndIndexes,
}

/// The first damage in a file, if it has any. The file is only read.
pub async fn find(path: &Path, check: Check) -> Result<Option<String>> {
    find_unless_stopped(path, check, CancellationToken::new()).await
}

async fn find_unless_stopped(
    path: &Path,
    check: Check,
    stop: CancellationToken,
) -> Result<Option<String>> {
    let finding = async {
        let mut connection = options(path).read_only(true).connect().await?;
        let finding = ask_sqlite(&mut connection, check, stop).await;
        connection.close().await?;
        finding
    };
    match finding.await {
        Ok(finding) if finding == "ok" => Ok(None),
        Ok(finding) => Ok(Some(finding.replace('\n', " "))),
        Err(error) if is_damage(&error) => Ok(Some(error.to_string())),
        Err(error) => Err(error.into()),
    }
}

async fn ask_sqlite(
    connection: &mut SqliteConnection,
    check: Check,
    stop: CancellationToken,
) -> sqlx::Result<String> {
    let sql = match check {
        Check::Pages => "PRAGMA quick_check(1)",
        Check::PagesAndIndexes => "PRAGMA integrity_check(1)",
    };
    let goes_on = move || !stop.is_cancelled();
    connection
        .lock_handle()
        .await?
        .set_progress_handler(STEPS_BETWEEN_LOOKS, goes_on);
    sqlx::query_scalar(sql).fetch_one(connection).await
}

/// Fails if a small file is damaged. For a large one, returns the check that has been started.
pub async fn check_at_start(file: &StoreFile) -> Result<Option<BackgroundCheck>> {
    // A log is left only by a process that did not stop cleanly, or is still running.
    let check = if file.has_log() {
        Check::PagesAndIndexes
    } else {
        Check::Pages
    };
    if fs::metadata(&file.path).is_ok_and(|file| file.len() > MAX_BYTES_BEFORE_START) {
        return Ok(Some(BackgroundCheck::start(&file.path, check)));
    }
    match find(&file.path, check).await? {
        Some(damage) => Err(damaged(&file.path, &damage)),
        None => Ok(None),
    }
}

fn damaged(path: &Path, damage: &str) -> Error {
    Error::Store(format!(
        "{} is damaged ({damage}); put a backup in its place with `astrocyte store restore FILE`",
        path.display()
    ))
}

/// A check that runs while the store is in use.
#[derive(Clone, Default)]
pub struct BackgroundCheck {
    damage: Arc<OnceLock<Error>>,
    stop: CancellationToken,
    ended: CancellationToken,
}

impl BackgroundCheck {
    fn start(path: &Path, check: Check) -> Self {
        let handle = Self::default();
        let (task, path) = (handle.clone(), path.to_owned());
        tokio::spawn(async move { task.run(&path, check).await });
        handle
    }

    async fn run(&self, path: &Path, check: Check) {
        let _ended = self.ended.clone().drop_guard();
        match find_unless_stopped(path, check, self.stop.clone()).await {
            _ if self.stop.is_cancelled() => {}
            Ok(None) => tracing::info!("checked the store, and found no damage"),
            Ok(Some(damage)) => {
                let error = self.damage.get_or_init(|| damaged(path, &damage));
                tracing::error!(%error, "the store is no longer used");
            }
            Err(error) => tracing::warn!(%error, "cannot check the store for damage"),
        }
    }

    /// The damage that has been found so far.
    pub fn damage(&self) -> Option<&Error> {
        self.damage.get()
    }

    /// Ends the check, and waits until it has closed the file.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.ended.cancelled().await;
    }
}
