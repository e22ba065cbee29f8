//! A server's stream of other processes' messages, and its recovery when that breaks.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use sqlx::{
    PgPool,
    postgres::{PgListener, PgPoolOptions},
};
use tokio::{sync::mpsc, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Store,
    bus::{CHANNEL, SQLITE_POLL},
    connection::in_time,
    database::{Argument::Number, Pool},
    postgres::{nameless, require_own_session},
    replicas::{Moment, REPLICA_NAME_PREFIX, ReplicaState},
};
use crate::matrix::{Error, Result};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
const PING: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT: Duration = Duration::from_millis(250);
/// With more messages than this waiting, reading everything again is the shorter way.
const MAX_WAITING: usize = 20_000;

impl Store {
    /// Loads the mirrors, and from then on keeps them current and answers other replicas.
    pub async fn follow(&self) -> Result<()> {
        let feed = Feed::open(self).await?;
        tokio::spawn(self.clone().keep_following(feed));
        if !self.has_replicas() {
            tokio::spawn(self.clone().keep_checkpointing());
        }
        Ok(())
    }

    async fn keep_following(self, mut feed: Feed) {
        loop {
            let Err(error) = feed.run(&self).await;
            if self.database.is_closed() {
                return;
            }
            tracing::error!(%error, "lost track of the store; what is known stays in force");
            if self.has_replicas() {
                self.bus.lease.set_state(ReplicaState::Behind);
            }
            self.database
                .is_unreachable
                .store(self.has_replicas(), Relaxed);
            feed.stop().await;
            let mut logged = String::new();
            feed = loop {
                match Feed::open(&self).await {
                    Ok(feed) => break feed,
                    Err(error) if error.to_string() == logged => {}
                    Err(error) => {
                        tracing::warn!(%error, "the store is still away");
                        logged = error.to_string();
                    }
                }
                self.database
                    .is_unreachable
                    .store(self.has_replicas(), Relaxed);
                self.bus.lease.set_state(ReplicaState::Alone);
                sleep(RECONNECT).await;
            };
            tracing::info!("the store is back, and has been read again");
        }
    }

    /// Keeps the file no more than a moment behind, so that little depends on the log after a kill.
    async fn keep_checkpointing(self) {
        while !self.database.is_closed() {
            sleep(CHECKPOINT_INTERVAL).await;
            self.database.checkpoint().await;
        }
    }
}

enum Feed {
    Table {
        position: i64,
    },
    /// The listener has a task of its own, so that slow subscribers never make it look frozen.
    Notify {
        messages: mpsc::Receiver<String>,
        listener: AbortOnDropHandle<()>,
    },
}

impl Feed {
    /// Starts listening before it reads everything, so that no change falls in between.
    async fn open(store: &Store) -> Result<Self> {
        let feed = match &store.database.pool {
            Pool::Postgres(pool) => Self::listen(store, pool).await?,
            Pool::Sqlite(_) => {
                let rows: Vec<(i64,)> = store
                    .database
                    .fetch("SELECT COALESCE(MAX(position), 0) FROM signals", &[])
                    .await?;
                Self::Table {
                    position: rows.first().map_or(0, |row| row.0),
                }
            }
        };
        store.database.is_unreachable.store(false, Relaxed);
        store.load_mirrors().await?;
        if store.has_replicas() {
            store.bus.lease.set_state(ReplicaState::Current);
        }
        Ok(feed)
    }

    async fn listen(store: &Store, pool: &PgPool) -> Result<Self> {
        let asked = Moment::now();
        let listener = connect_listener(pool, &store.bus.id).await?;
        store.bus.lease.begin(asked);
        let (store, (sender, messages)) = (store.clone(), mpsc::channel(MAX_WAITING));
        let task = tokio::spawn(async move {
            let Err(error) = relay_messages(&store, listener, &sender).await;
            tracing::warn!(%error, "stopped listening to PostgreSQL");
            store.database.is_unreachable.store(true, Relaxed);
            store.bus.lease.end();
        });
        Ok(Self::Notify {
            messages,
            listener: AbortOnDropHandle::new(task),
        })
    }

    /// Waits until the listener has ended, so that it cannot touch the lease of the next one.
    async fn stop(self) {
        if let Self::Notify { listener, .. } = self {
            listener.abort();
            let _ = listener.await;
        }
    }

    async fn run(&mut self, store: &Store) -> Result<Infallible> {
        loop {
            match self {
                // Messages that still wait when the listener ends are covered by reading everything.
                Self::Notify { messages, .. } => match messages.recv().await {
                    Some(message) if !messages.is_closed() => store.receive(&message).await?,
                    _ => return Err(Error::Store("the listening connection has ended".into())),
                },
                Self::Table { position } => {
                    sleep(SQLITE_POLL).await;
                    read_signals(store, position).await?;
                }
            }
        }
    }
}

async fn read_signals(store: &Store, position: &mut i64) -> Result<()> {
    let sql =
        "SELECT position, message FROM signals WHERE position > $1 ORDER BY position LIMIT 5000";
    for (next, message) in store
        .database
        .fetch::<(i64, String)>(sql, &[Number(*position)])
        .await?
    {
        let has_missed_some = next != *position + 1;
        *position = next;
        if has_missed_some {
            store.load_mirrors().await?;
        }
        store.receive(&message).await?;
        if next % 1000 == 0 {
            let sql = "DELETE FROM signals WHERE position < $1 AND at < NOW_MS - 60000";
            store.database.execute(sql, &[Number(next)]).await?;
        }
    }
    Ok(())
}

async fn connect_listener(pool: &PgPool, id: &str) -> Result<PgListener> {
    let options = pool.connect_options();
    let own = PgPoolOptions::new()
        .max_connections(1)
        .max_lifetime(None)
        .idle_timeout(None);
    let own = own
        .acquire_timeout(CONNECT_TIMEOUT)
        .connect_lazy_with(nameless(&options));
    // A pooler can come back in another mode. Until this passes, the store counts as away.
    require_own_session(&mut *own.acquire().await?, &options).await?;
    let mut listener = PgListener::connect_with(&own).await?;
    listener.eager_reconnect(false);
    let naming = sqlx::query("SELECT set_config('application_name', $1, false)")
        .bind(format!("{REPLICA_NAME_PREFIX}{id}"));
    in_time(naming.execute(&mut listener)).await?;
    in_time(listener.listen(CHANNEL)).await?;
    Ok(listener)
}

/// Passes notifications on, and renews the lease. Its query also shows a connection that was cut.
async fn relay_messages(
    store: &Store,
    mut listener: PgListener,
    sender: &mpsc::Sender<String>,
) -> Result<Infallible> {
    loop {
        let sent = Moment::now();
        in_time(sqlx::query("SELECT 1").execute(&mut listener)).await?;
        store.bus.lease.renew(sent)?;
        let next_ping = tokio::time::Instant::now() + PING;
        while tokio::time::Instant::now() < next_ping
            && let Ok(received) = tokio::time::timeout_at(next_ping, listener.try_recv()).await
        {
            let notification =
                received?.ok_or_else(|| Error::Store("the connection was closed".into()))?;
            let queued = sender.try_send(notification.payload().to_owned());
            queued.map_err(|_| Error::Store("too many of its messages are waiting".into()))?;
        }
    }
}
