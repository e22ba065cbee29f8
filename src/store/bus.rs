//! Messages between the processes that share a store: NOTIFY on PostgreSQL, a table on SQLite.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sqlx::{
    PgPool,
    postgres::{PgListener, PgPoolOptions},
};
use tokio::sync::mpsc;

use super::{
    Store,
    database::{
        Argument::{Number, Text},
        Pool, Statement, in_time,
    },
    records::{decode, encode},
};
use crate::matrix::{Error, Result, unique_id};

const CHANNEL: &str = "astrocyte";
/// A serving replica's listening connection carries this name and the replica's ID.
const REPLICA: &str = "astrocyte replica ";
const ANSWER: &str = "answer";
const SQLITE_POLL: Duration = Duration::from_millis(100);
const PING: Duration = Duration::from_secs(2);
const RECONNECT: Duration = Duration::from_millis(250);

pub trait Subscriber: Send + Sync + 'static {
    /// Another process said something on this topic.
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>>;

    /// Messages may have been missed.
    fn reread(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }
}

pub struct Bus {
    id: String,
    subscribers: Mutex<HashMap<&'static str, Arc<dyn Subscriber>>>,
    /// This process's open questions. Each gets the IDs of the replicas that have answered.
    questions: Mutex<HashMap<String, mpsc::Sender<String>>>,
}

impl Default for Bus {
    fn default() -> Self {
        Self { id: unique_id(), subscribers: Mutex::default(), questions: Mutex::default() }
    }
}

#[derive(Serialize, Deserialize)]
struct Message {
    from: String,
    topic: String,
    payload: String,
    question: Option<String>,
}

impl Store {
    pub fn subscribe(&self, topic: &'static str, subscriber: Arc<dyn Subscriber>) {
        self.bus.subscribers.lock().insert(topic, subscriber);
    }

    /// Fails while the store is known to be away.
    pub fn check_reachable(&self) -> Result<()> {
        self.database.check_reachable()
    }

    pub(super) fn message(&self, topic: &str, payload: &str, question: Option<String>) -> Result<String> {
        encode(&Message { from: self.bus.id.clone(), topic: topic.into(), payload: payload.into(), question })
    }

    pub(super) fn signal<'a>(&self, message: &'a str) -> Statement<'a> {
        match self.database.pool {
            Pool::Postgres(_) => ("SELECT pg_notify($1, $2)", vec![Text(CHANNEL), Text(message)]),
            Pool::Sqlite(_) => (
                "INSERT INTO signals SELECT COALESCE(MAX(position), 0) + 1, NOW_MS, $1 FROM signals",
                vec![Text(message)],
            ),
        }
    }

    async fn send(&self, topic: &str, payload: &str, question: Option<String>) -> Result<()> {
        let message = self.message(topic, payload, question)?;
        let (sql, arguments) = self.signal(&message);
        self.database.execute(sql, &arguments).await.map(drop)
    }

    pub fn has_replicas(&self) -> bool {
        self.database.is_postgres()
    }

    /// Tells the other replicas, if there can be any. A payload must stay under 7,000 bytes.
    pub async fn tell_replicas(&self, topic: &str, payload: &str) -> Result<()> {
        if self.has_replicas() { self.send(topic, payload, None).await } else { Ok(()) }
    }

    /// Tells the other replicas, and waits until each has dealt with this and all that came before.
    pub async fn ask_replicas(&self, topic: &str, payload: &str, patience: Duration) -> Result<()> {
        if !self.has_replicas() {
            return Ok(());
        }
        let sql = "SELECT application_name FROM pg_stat_activity WHERE datname = current_database() AND starts_with(application_name, $1)";
        let names: Vec<(String,)> = self.database.fetch(sql, &[Text(REPLICA)]).await?;
        let mut silent: Vec<_> = names
            .iter()
            .filter_map(|(name,)| name.strip_prefix(REPLICA))
            .filter(|id| *id != self.bus.id)
            .collect();
        if silent.is_empty() {
            return Ok(());
        }
        let question = unique_id();
        let (sender, mut answers) = mpsc::channel(256);
        {
            let mut questions = self.bus.questions.lock();
            questions.retain(|_, asker| !asker.is_closed());
            questions.insert(question.clone(), sender);
        }
        self.send(topic, payload, Some(question)).await?;
        let all_answered = async {
            while !silent.is_empty()
                && let Some(replica) = answers.recv().await
            {
                silent.retain(|id| *id != replica);
            }
        };
        tokio::time::timeout(patience, all_answered)
            .await
            .map_err(|_| Error::Busy("Another replica did not answer in time. Try again."))
    }

    /// For a command: waits until running servers have seen its changes.
    pub async fn let_servers_catch_up(&self) {
        tokio::time::sleep(3 * SQLITE_POLL).await;
    }

    pub async fn load_mirrors(&self) -> Result<()> {
        let subscribers: Vec<_> = self.bus.subscribers.lock().values().cloned().collect();
        for subscriber in subscribers {
            subscriber.reread().await?;
        }
        Ok(())
    }

    /// Loads the mirrors, and from then on keeps them current and answers other replicas.
    pub async fn follow(&self) -> Result<()> {
        let mut feed = Feed::open(self).await?;
        let store = self.clone();
        tokio::spawn(async move {
            loop {
                let Err(error) = feed.run(&store).await;
                tracing::error!(%error, "lost track of the store; what is known stays in force");
                drop(feed);
                feed = loop {
                    store.database.away.store(store.has_replicas(), Relaxed);
                    tokio::time::sleep(RECONNECT).await;
                    match Feed::open(&store).await {
                        Ok(feed) => break feed,
                        Err(error) => tracing::debug!(%error, "the store is still away"),
                    }
                };
                tracing::info!("the store is back, and has been read again");
            }
        });
        Ok(())
    }

    async fn receive(&self, text: &str) -> Result<()> {
        let Some(Message { from, topic, payload, question }) =
            decode::<Message>("signal", text).ok().filter(|it| it.from != self.bus.id)
        else {
            return Ok(());
        };
        if topic == ANSWER {
            let _ = self.bus.questions.lock().get(&payload).map(|asker| asker.try_send(from));
            return Ok(());
        }
        let Some(subscriber) = self.bus.subscribers.lock().get(&*topic).cloned() else {
            return Ok(());
        };
        let Some(question) = question else {
            return subscriber.told(&payload).await;
        };
        // An answer can take long, and must not hold up the messages behind it.
        let store = self.clone();
        tokio::spawn(async move {
            subscriber.told(&payload).await?;
            store.send(ANSWER, &question, None).await
        });
        Ok(())
    }
}

enum Feed {
    Table { position: i64 },
    Notify(Box<PgListener>),
}

impl Feed {
    /// Starts listening before it reads everything, so that no change falls in between.
    async fn open(store: &Store) -> Result<Self> {
        let feed = match &store.database.pool {
            Pool::Postgres(pool) => Self::Notify(Box::new(in_time(listen(pool, &store.bus.id)).await?)),
            Pool::Sqlite(_) => {
                let rows: Vec<(i64,)> =
                    store.database.fetch("SELECT COALESCE(MAX(position), 0) FROM signals", &[]).await?;
                Self::Table { position: rows.first().map_or(0, |row| row.0) }
            }
        };
        store.database.away.store(false, Relaxed);
        store.load_mirrors().await?;
        Ok(feed)
    }

    async fn run(&mut self, store: &Store) -> Result<std::convert::Infallible> {
        loop {
            match self {
                Self::Notify(listener) => match tokio::time::timeout(PING, listener.try_recv()).await {
                    Ok(received) => {
                        store
                            .receive(
                                received?
                                    .ok_or_else(|| Error::Store("the connection was closed".into()))?
                                    .payload(),
                            )
                            .await?
                    }
                    // A connection that is cut without a word shows only when it is used.
                    Err(_) => in_time(sqlx::query("SELECT 1").execute(&mut **listener)).await.map(drop)?,
                },
                Self::Table { position } => {
                    tokio::time::sleep(SQLITE_POLL).await;
                    let sql = "SELECT position, message FROM signals WHERE position > $1 ORDER BY position LIMIT 5000";
                    for (next, message) in
                        store.database.fetch::<(i64, String)>(sql, &[Number(*position)]).await?
                    {
                        if next != std::mem::replace(position, next) + 1 {
                            store.load_mirrors().await?;
                        }
                        store.receive(&message).await?;
                        if next % 1000 == 0 {
                            let sql = "DELETE FROM signals WHERE position < $1 AND at < NOW_MS - 60000";
                            store.database.execute(sql, &[Number(next)]).await?;
                        }
                    }
                }
            }
        }
    }
}

async fn listen(pool: &PgPool, id: &str) -> sqlx::Result<PgListener> {
    let options = (*pool.connect_options()).clone().application_name(&format!("{REPLICA}{id}"));
    let own =
        PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None).acquire_timeout(PING);
    let mut listener = PgListener::connect_with(&own.connect_lazy_with(options)).await?;
    listener.eager_reconnect(false);
    listener.listen(CHANNEL).await?;
    Ok(listener)
}
