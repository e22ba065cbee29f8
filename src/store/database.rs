//! The two databases behind one small interface. Every statement is written once, for both.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use sqlx::{AssertSqlSafe, FromRow, PgPool, postgres::PgRow, sqlite::SqliteRow};

use super::{
    connection::{TIMEOUT, in_time, within},
    health::Health,
    sqlite::Sqlite,
};
use crate::matrix::{Error, Result};

/// How long a statement may take that changes the store's format.
const LONG_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The connections to one of the two databases.
pub enum Pool {
    Sqlite(Sqlite),
    Postgres(PgPool),
}

/// The connections, and what is known of their health.
pub struct Database {
    pub pool: Pool,
    /// Set while PostgreSQL is known to be away, so that requests fail at once and do not queue.
    pub is_unreachable: Arc<AtomicBool>,
    pub health: Health,
}

/// The value of a `$n` in a statement.
#[derive(Clone, Copy)]
pub enum Argument<'a> {
    Text(&'a str),
    Number(i64),
}

/// SQL of this crate's own, and its arguments. `NOW_MS` stands for the database's clock, which is
/// the one clock that all replicas share.
pub type Statement<'a> = (&'a str, Vec<Argument<'a>>);

/// The list for an `IN (…)` of `count` arguments, of which the first is number `first`.
pub fn placeholders(first: usize, count: usize) -> String {
    if count == 0 {
        return "NULL".into();
    }
    let numbers = (first..first + count).map(|number| format!("${number}"));
    numbers.collect::<Vec<_>>().join(", ")
}

/// A tuple that a row of either database can be read into.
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
            Pool::Sqlite(Sqlite { pool: $pool, .. }) => $body,
            Pool::Postgres($pool) => $body,
        }
    };
}

macro_rules! with_arguments {
    ($query:expr, $arguments:expr) => {
        $arguments
            .iter()
            .fold($query, |query, argument| match *argument {
                Argument::Text(text) => query.bind(text),
                Argument::Number(number) => query.bind(number),
            })
    };
}

impl Database {
    /// Wraps a pool that has just connected.
    pub fn new(pool: Pool) -> Self {
        Self {
            pool,
            is_unreachable: Arc::default(),
            health: Health::default(),
        }
    }

    /// Closes the connections. Every later statement fails.
    pub async fn close(&self) {
        match &self.pool {
            Pool::Sqlite(sqlite) => sqlite.close().await,
            Pool::Postgres(pool) => drop(tokio::time::timeout(TIMEOUT, pool.close()).await),
        }
    }

    /// Whether `close` has been called.
    pub fn is_closed(&self) -> bool {
        on_either!(self, |pool| pool.is_closed())
    }

    /// Folds SQLite's log into its file, if that can be done now. Nothing is lost if it cannot.
    pub async fn checkpoint(&self) {
        if let Pool::Sqlite(sqlite) = &self.pool
            && let Err(error) = sqlite.checkpoint().await
        {
            tracing::debug!(%error, "the write-ahead log stays until the next checkpoint");
        }
    }

    /// Copies a SQLite database into an empty file, however long that takes.
    pub async fn vacuum_into(&self, path: &str) -> Result<()> {
        on_either!(self, |pool| sqlx::query("VACUUM INTO $1")
            .bind(path)
            .execute(pool)
            .await
            .map(drop)?);
        Ok(())
    }

    /// Whether this is PostgreSQL, and not SQLite.
    pub fn is_postgres(&self) -> bool {
        matches!(self.pool, Pool::Postgres(_))
    }

    /// Fails while PostgreSQL is known to be away, and once a SQLite file is known to be damaged.
    pub fn check_reachable(&self) -> Result<()> {
        if let Pool::Sqlite(sqlite) = &self.pool {
            sqlite.require_undamaged()?;
        }
        if self.is_unreachable.load(Relaxed) {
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

    /// Runs a statement, and returns all its rows.
    pub async fn fetch<R: Row>(&self, text: &str, arguments: &[Argument<'_>]) -> Result<Vec<R>> {
        let sql = self.sql(text)?;
        on_either!(self, |pool| in_time(
            with_arguments!(sqlx::query_as(sql), arguments).fetch_all(pool)
        )
        .await)
    }

    /// Whether the statement changed any row.
    pub async fn execute(&self, text: &str, arguments: &[Argument<'_>]) -> Result<bool> {
        let sql = self.sql(text)?;
        let changed = on_either!(self, |pool| {
            let outcome = in_time(with_arguments!(sqlx::query(sql), arguments).execute(pool)).await;
            self.health.observe(outcome)?.rows_affected()
        });
        Ok(changed > 0)
    }

    /// Runs statements as one, and returns whether the last changed any row. Without arguments, a
    /// statement may be a whole script.
    pub async fn transaction(&self, statements: &[Statement<'_>]) -> Result<bool> {
        self.check_reachable()?;
        self.health
            .observe(self.run_transaction(statements, TIMEOUT).await)
    }

    /// As `transaction`, for statements that read whole tables, as making an index does.
    pub async fn long_transaction(&self, statements: &[Statement<'_>]) -> Result<bool> {
        self.check_reachable()?;
        self.health
            .observe(self.run_transaction(statements, LONG_TIMEOUT).await)
    }

    async fn run_transaction(&self, statements: &[Statement<'_>], limit: Duration) -> Result<bool> {
        let mut changed = false;
        on_either!(self, |pool| {
            let mut transaction = in_time(pool.begin()).await?;
            for (text, arguments) in statements {
                let sql = self.sql(text)?;
                let outcome = match arguments.is_empty() {
                    true => within(limit, sqlx::raw_sql(sql).execute(&mut *transaction)).await?,
                    false => {
                        within(
                            limit,
                            with_arguments!(sqlx::query(sql), arguments).execute(&mut *transaction),
                        )
                        .await?
                    }
                };
                changed = outcome.rows_affected() > 0;
            }
            within(limit, transaction.commit()).await?;
        });
        Ok(changed)
    }
}
