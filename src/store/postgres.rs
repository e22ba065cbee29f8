//! Connecting to PostgreSQL, directly or through a pooler that gives each client a session.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use sqlx::{
    ConnectOptions, Connection, Executor, PgConnection, Row,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tokio::time::timeout;

use super::{
    connection::{TIMEOUT, in_time},
    database::{Database, Pool},
};
use crate::matrix::{Error, Result};

/// A replica that freezes inside a transaction would keep its rows locked for good. And until
/// PostgreSQL has statistics on a table that has grown, it sorts a whole list to find one page,
/// although an index has the order. With sorting discouraged, it would compile statements that must sort.
const SETTINGS: &str =
    "SET idle_in_transaction_session_timeout = '5s'; SET enable_sort = off; SET jit = off";

/// The size of a server's pool. It has one more connection, on which it listens.
pub const SERVER_CONNECTIONS: u32 = 8;
/// What two servers leave of PgBouncer's default of 20.
pub const COMMAND_CONNECTIONS: u32 = 2;

/// One round finds an idle pool out. In a busy one, chance can give the right answers a few times.
const ROUNDS: usize = 10;

const SHARED_SESSIONS: &str = "`store.url` leads to a pooler that does transaction pooling or statement \
    pooling, and the store needs sessions of its own; set `pool_mode = session` for this database, or \
    name PostgreSQL itself";
const TOO_FEW_SESSIONS: &str = "a new connection to the store gets no answer; if `store.url` leads to a \
    pooler, check that it reaches PostgreSQL, with `pool_mode = session` and a `pool_size` of 9 for each \
    server and 2 more";
const OPTIONS_REFUSED: &str = "the pooler refuses `options`; take them out of `store.url` and PGOPTIONS, \
    and set them with `ALTER ROLE … SET`";

/// Makes a pool of `size` connections, once it is known that their settings will reach no other client.
pub async fn connect(url: &str, size: u32) -> Result<Database> {
    // PgBouncer refuses `extra_float_digits`, which sqlx sends by default. The store has no floats.
    let options = url
        .parse::<PgConnectOptions>()?
        .extra_float_digits(None)
        .disable_statement_logging();
    // A pool only says that it timed out. One plain attempt names the cause.
    let mut first = in_time(nameless(&options).connect())
        .await
        .map_err(
            |error| match error.to_string().contains("unsupported startup parameter") {
                true => Error::Store(OPTIONS_REFUSED.into()),
                false => error,
            },
        )?;
    require_own_session(&mut first, &options).await?;
    in_time(first.close()).await?;

    let is_unreachable = Arc::<AtomicBool>::default();
    let is_away = is_unreachable.clone();
    let pool = PgPoolOptions::new()
        .max_connections(size)
        .after_connect(move |connection, _| Box::pin(set_up(connection, is_away.load(Relaxed))));
    Ok(Database {
        is_unreachable,
        ..Database::new(Pool::Postgres(pool.connect_lazy_with(options)))
    })
}

async fn set_up(connection: &mut PgConnection, is_away: bool) -> sqlx::Result<()> {
    // A query that has waited for a pooler to come back must also wait until its mode is checked.
    if is_away {
        return Err(sqlx::Error::PoolTimedOut);
    }
    // A pooler with no session to spare accepts the connection, and holds its first statement.
    let mut setting = connection.execute(SETTINGS);
    if let Ok(outcome) = timeout(TIMEOUT / 2, &mut setting).await {
        return outcome.map(drop);
    }
    tracing::warn!("{TOO_FEW_SESSIONS}");
    setting.await.map(drop)
}

/// For a connection whose session may be shared. PgBouncer leaves a client's name to the next one.
pub fn nameless(options: &PgConnectOptions) -> PgConnectOptions {
    options.clone().application_name("")
}

/// Fails if a pooler shares the connection's session with other clients. They would inherit its
/// settings and prepared statements, and take its notifications.
pub async fn require_own_session(
    connection: &mut PgConnection,
    options: &PgConnectOptions,
) -> Result<()> {
    match timeout(TIMEOUT, is_shared(connection, options)).await {
        Ok(Ok(false)) => Ok(()),
        Ok(Ok(true)) => Err(Error::Store(SHARED_SESSIONS.into())),
        Ok(Err(error)) => Err(error.into()),
        Err(_) => Err(Error::Store(TOO_FEW_SESSIONS.into())),
    }
}

/// A pooler does not tell its clients its mode. But one that hands out its sessions in turn moves
/// a client between two queries, and one that reuses the latest gives it to the next client.
async fn is_shared(
    connection: &mut PgConnection,
    options: &PgConnectOptions,
) -> sqlx::Result<bool> {
    let mut other = nameless(options).connect().await?;
    let mut shared = false;
    let own = backend(connection).await?;
    for _ in 0..ROUNDS {
        shared |= backend(connection).await? != own || backend(&mut other).await? == own;
    }
    other.close().await?;
    Ok(shared)
}

/// The process that serves the connection now. A prepared statement would stay in its session.
async fn backend(connection: &mut PgConnection) -> sqlx::Result<i32> {
    let row = connection.fetch_one("SELECT pg_backend_pid()").await?;
    row.try_get(0)
}
