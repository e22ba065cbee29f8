//! The two databases behind one small interface. Every statement is written once, for both.

use std::{
    os::unix::fs::OpenOptionsExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use sqlx::{
    AssertSqlSafe, ConnectOptions, FromRow, PgPool, SqlitePool,
    postgres::{PgConnectOptions, PgPoolOptions, PgRow},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteRow},
};

use crate::{
    config::StoreLocation,
    matrix::{Error, Result},
};

const TIMEOUT: Duration = Duration::from_secs(5);

pub enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

pub struct Database {
    pub pool: Pool,
    /// Set while PostgreSQL is known to be away, so that requests fail at once and do not queue.
    pub away: AtomicBool,
}

#[derive(Clone, Copy)]
pub enum Argument<'a> {
    Text(&'a str),
    Number(i64),
}

/// SQL of this crate's own, and its arguments. `NOW_MS` stands for the database's clock, which is
/// the one clock that all replicas share.
pub type Statement<'a> = (&'a str, Vec<Argument<'a>>);

pub trait Row: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin {}
impl<T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin> Row for T {}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.to_string())
    }
}

macro_rules! on_either {
    ($database:expr, |$pool:ident| $body:expr) => {
        match &$database.pool {
            Pool::Sqlite($pool) => $body,
            Pool::Postgres($pool) => $body,
        }
    };
}

macro_rules! bound {
    ($query:expr, $arguments:expr) => {
        $arguments.iter().fold($query, |query, argument| match *argument {
            Argument::Text(text) => query.bind(text),
            Argument::Number(number) => query.bind(number),
        })
    };
}

impl Database {
    pub async fn connect(location: &StoreLocation) -> Result<Self> {
        let pool = match location {
            StoreLocation::Sqlite(path) => {
                // Made here so that it is private: it holds reports and the relay's key.
                if !path.exists() {
                    let file = std::fs::File::options().append(true).create(true).mode(0o600).open(path);
                    file.map_err(|error| Error::Store(format!("cannot create {}: {error}", path.display())))?;
                }
                let options = SqliteConnectOptions::new().filename(path).journal_mode(SqliteJournalMode::Wal);
                let options = options.busy_timeout(TIMEOUT / 2).disable_statement_logging();
                // One connection, kept for good: writes queue here, and none needs a new descriptor.
                let pool = SqlitePoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
                Pool::Sqlite(pool.test_before_acquire(false).connect_with(options).await?)
            }
            StoreLocation::Postgres(url) => {
                let options = url.parse::<PgConnectOptions>()?.disable_statement_logging();
                // A pool only says that it timed out. One plain attempt names the cause.
                in_time(options.connect()).await?;
                Pool::Postgres(PgPoolOptions::new().max_connections(8).connect_lazy_with(options))
            }
        };
        Ok(Self { pool, away: AtomicBool::new(false) })
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(TIMEOUT, async { on_either!(self, |pool| pool.close().await) }).await;
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.pool, Pool::Postgres(_))
    }

    pub fn check_reachable(&self) -> Result<()> {
        if self.away.load(Relaxed) {
            return Err(Error::Store("the connection to PostgreSQL is lost".into()));
        }
        Ok(())
    }

    fn sql(&self, text: &str) -> Result<AssertSqlSafe<String>> {
        self.check_reachable()?;
        let now = match self.pool {
            Pool::Sqlite(_) => "CAST(unixepoch('subsec') * 1000 AS BIGINT)",
            Pool::Postgres(_) => "CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)",
        };
        Ok(AssertSqlSafe(text.replace("NOW_MS", now)))
    }

    pub async fn fetch<R: Row>(&self, text: &str, arguments: &[Argument<'_>]) -> Result<Vec<R>> {
        let sql = self.sql(text)?;
        on_either!(self, |pool| in_time(bound!(sqlx::query_as(sql), arguments).fetch_all(pool)).await)
    }

    /// Whether the statement changed any row.
    pub async fn execute(&self, text: &str, arguments: &[Argument<'_>]) -> Result<bool> {
        let sql = self.sql(text)?;
        Ok(on_either!(self, |pool| in_time(bound!(sqlx::query(sql), arguments).execute(pool))
            .await?
            .rows_affected()
            > 0))
    }

    /// Runs statements as one, and returns whether the last changed any row. Without arguments, a
    /// statement may be a whole script.
    pub async fn transaction(&self, statements: &[Statement<'_>]) -> Result<bool> {
        self.check_reachable()?;
        let mut changed = false;
        on_either!(self, |pool| {
            let mut transaction = in_time(pool.begin()).await?;
            for (text, arguments) in statements {
                let sql = self.sql(text)?;
                let outcome = match arguments.is_empty() {
                    true => in_time(sqlx::raw_sql(sql).execute(&mut *transaction)).await?,
                    false => in_time(bound!(sqlx::query(sql), arguments).execute(&mut *transaction)).await?,
                };
                changed = outcome.rows_affected() > 0;
            }
            in_time(transaction.commit()).await?;
        });
        Ok(changed)
    }
}

pub async fn in_time<T>(query: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(TIMEOUT, query)
        .await
        .map_err(|_| Error::Store("it did not answer in time".into()))??)
}
