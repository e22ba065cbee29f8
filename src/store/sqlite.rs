//! What only SQLite needs: opening the file, folding the write-ahead log into it, and closing it.

use std::path::Path;

use sqlx::{
    AssertSqlSafe, SqliteConnection, SqlitePool,
    sqlite::{SqliteJournalMode, SqlitePoolOptions},
};

use super::{
    connection::{BUSY_TIMEOUT, in_time, options},
    damage::{self, BackgroundCheck},
    file::{self, StoreFile, Versions},
};
use crate::matrix::{Error, Result, now_ms};

/// The start of 2025. Seconds since then fit the header's 32 bits until 2093.
const EPOCH_SECONDS: i64 = 1_735_689_600;

/// An open SQLite store.
pub struct Sqlite {
    pub pool: SqlitePool,
    file: StoreFile,
    /// Present if the file was too large to check before it was opened.
    check: Option<BackgroundCheck>,
}

impl Sqlite {
    /// Opens and checks a file, or makes a new one.
    pub async fn open_or_create(path: &Path) -> Result<Self> {
        if file::is_empty(path) {
            return Err(Error::Store(format!(
                "{} is empty; put a backup in its place with `astrocyte store restore FILE`, or remove it to start a new store",
                path.display()
            )));
        }
        let file = StoreFile::share(path).await?;
        let is_new = !file.path.exists();
        let prepared = if is_new {
            file::open_private(&file.path).map(|_| None)
        } else {
            damage::check_at_start(&file).await
        };
        let check = prepared.inspect_err(|_| file.release())?;
        let opened = Self::connect(file, check).await;
        if opened.is_err() && is_new && file::is_empty(path) {
            // It would stop the next start.
            let _ = std::fs::remove_file(path);
        }
        opened
    }

    /// Opens a file that exists.
    pub async fn open(path: &Path) -> Result<Self> {
        Self::connect(StoreFile::share(path).await?, None).await
    }

    async fn connect(file: StoreFile, check: Option<BackgroundCheck>) -> Result<Self> {
        // One connection, kept for good: writes queue here, and none needs a new descriptor.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None)
            .test_before_acquire(false);
        let options = options(&file.path).journal_mode(SqliteJournalMode::Wal);
        let connected = pool.connect_with(options).await;
        let pool = connected.inspect_err(|_| file.release())?;
        Ok(Self { pool, file, check })
    }

    /// Fails once the check of a large file has found damage.
    pub fn require_undamaged(&self) -> Result<()> {
        match self.check.as_ref().and_then(BackgroundCheck::damage) {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Folds the log into the file, unless another process is in the way. It waits for nobody.
    pub async fn checkpoint(&self) -> Result<()> {
        self.require_undamaged()?;
        if !self.file.has_log() && self.file.noted_versions().is_some() {
            return Ok(());
        }
        let mut connection = in_time(self.pool.acquire()).await?;
        sqlx::raw_sql("PRAGMA busy_timeout = 0")
            .execute(&mut *connection)
            .await?;
        let outcome = self.checkpoint_and_note(&mut connection).await;
        let wait_again = format!("PRAGMA busy_timeout = {}", BUSY_TIMEOUT.as_millis());
        sqlx::raw_sql(AssertSqlSafe(wait_again))
            .execute(&mut *connection)
            .await?;
        outcome
    }

    /// Raises the header's number before the checkpoint, and notes it afterwards.
    async fn checkpoint_and_note(&self, connection: &mut SqliteConnection) -> Result<()> {
        let sql =
            "SELECT user_version, schema_version FROM pragma_user_version, pragma_schema_version";
        let (mut user, schema): (i32, i32) =
            sqlx::query_as(sql).fetch_one(&mut *connection).await?;
        let is_raised = self
            .file
            .noted_versions()
            .is_some_and(|noted| user > noted.user);
        let mut raised = Ok(());
        if !is_raised {
            // It follows the clock, so that it is also above that of a copy from before a restore.
            let clock = i32::try_from(now_ms() / 1000 - EPOCH_SECONDS).unwrap_or_default();
            user = user.saturating_add(1).max(clock);
            let raise = AssertSqlSafe(format!("PRAGMA user_version = {user}"));
            raised = sqlx::raw_sql(raise)
                .execute(&mut *connection)
                .await
                .map(drop);
        }
        // On a full disk the number cannot be raised, and the checkpoint may still free the log.
        let (busy, ..): (i64, i64, i64) = sqlx::query_as("PRAGMA wal_checkpoint(TRUNCATE)")
            .fetch_one(connection)
            .await?;
        raised?;
        if busy != 0 {
            return Err(Error::Store("another process is using it".into()));
        }
        self.file.note_versions(Versions { user, schema })
    }

    /// Leaves everything in the one file, even if another process still has it open.
    pub async fn close(&self) {
        if let Some(check) = &self.check {
            check.stop().await;
        }
        let Ok(mut connection) = in_time(self.pool.acquire()).await else {
            return;
        };
        // This marks the pool as closed at once, so no write can follow the checkpoint.
        let closed = self.pool.close();
        if self.file.has_log()
            && let Err(error) = self.checkpoint_and_note(&mut connection).await
        {
            tracing::warn!(%error, "the newest changes may still be in the write-ahead log; keep it with the store");
        }
        let _ = connection.close().await;
        closed.await;
        self.file.release();
    }
}
