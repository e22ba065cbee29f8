//! What only SQLite needs: checking the file, folding the write-ahead log into it, and closing it.

use std::{path::Path, time::Duration};

use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, SqliteConnection, SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions},
};

use super::{
    database::in_time,
    file::{self, StoreFile, Versions},
};
use crate::matrix::{Error, Result, now_ms};

const BUSY_TIMEOUT: Duration = Duration::from_millis(2500);
/// The start of 2025. Seconds since then fit the header's 32 bits until 2093.
const EPOCH_SECONDS: i64 = 1_735_689_600;

/// An open SQLite store.
pub struct Sqlite {
    pub pool: SqlitePool,
    file: StoreFile,
}

/// How much of a file is checked.
#[derive(Clone, Copy)]
pub enum Check {
    /// That every page is well formed and used once.
    Pages,
    /// Also that the indexes agree with their tables, which takes several times as long.
    PagesAndIndexes,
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

fn is_damage(error: &sqlx::Error) -> bool {
    // SQLITE_CORRUPT and SQLITE_NOTADB.
    matches!(primary_code(error), Some(11 | 26))
}

fn primary_code(error: &sqlx::Error) -> Option<u32> {
    let extended: u32 = error.as_database_error()?.code()?.parse().ok()?;
    Some(extended & 0xff)
}

/// The first damage in a file, if it has any. The file is only read.
pub async fn find_damage(path: &Path, check: Check) -> Result<Option<String>> {
    let sql = match check {
        Check::Pages => "PRAGMA quick_check(1)",
        Check::PagesAndIndexes => "PRAGMA integrity_check(1)",
    };
    let finding = async {
        let mut connection = options(path).read_only(true).connect().await?;
        let finding = sqlx::query_scalar::<_, String>(sql)
            .fetch_one(&mut connection)
            .await;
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

impl Sqlite {
    /// Opens a file after checking it, or makes a new one.
    pub async fn open_or_create(path: &Path) -> Result<Self> {
        let file = StoreFile::share(path).await?;
        if !file.path.exists() {
            file::open_private(&file.path)?;
        }
        // A log is left only by a process that did not stop cleanly, or is still running.
        let check = if file.has_log() {
            Check::PagesAndIndexes
        } else {
            Check::Pages
        };
        if file::has_content(&file.path)
            && let Some(damage) = find_damage(&file.path, check).await?
        {
            return Err(Error::Store(format!(
                "{} is damaged ({damage}); put a backup in its place with `astrocyte store restore FILE`",
                path.display()
            )));
        }
        Self::connect(file).await
    }

    /// Opens a file that exists.
    pub async fn open(path: &Path) -> Result<Self> {
        Self::connect(StoreFile::share(path).await?).await
    }

    async fn connect(file: StoreFile) -> Result<Self> {
        // One connection, kept for good: writes queue here, and none needs a new descriptor.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None);
        let options = options(&file.path).journal_mode(SqliteJournalMode::Wal);
        Ok(Self {
            pool: pool
                .test_before_acquire(false)
                .connect_with(options)
                .await?,
            file,
        })
    }

    /// Folds the log into the file, unless another process is in the way. It waits for nobody.
    pub async fn checkpoint(&self) -> Result<()> {
        if !self.file.has_log() && self.file.noted_versions().is_some() {
            return Ok(());
        }
        let mut connection = in_time(self.pool.acquire()).await?;
        sqlx::raw_sql("PRAGMA busy_timeout = 0")
            .execute(&mut *connection)
            .await?;
        let outcome = self.fold_log(&mut connection).await;
        let wait_again = format!("PRAGMA busy_timeout = {}", BUSY_TIMEOUT.as_millis());
        sqlx::raw_sql(AssertSqlSafe(wait_again))
            .execute(&mut *connection)
            .await?;
        outcome
    }

    /// Raises the header's number before the checkpoint, and notes it afterwards.
    async fn fold_log(&self, connection: &mut SqliteConnection) -> Result<()> {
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
        let Ok(mut connection) = in_time(self.pool.acquire()).await else {
            return;
        };
        // This marks the pool as closed at once, so no write can follow the checkpoint.
        let closed = self.pool.close();
        if self.file.has_log()
            && let Err(error) = self.fold_log(&mut connection).await
        {
            tracing::warn!(%error, "the newest changes may still be in the write-ahead log; keep it with the store");
        }
        let _ = connection.close().await;
        closed.await;
        self.file.release();
    }
}
