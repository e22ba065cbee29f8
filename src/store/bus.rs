//! Messages between the processes that share a store: NOTIFY on PostgreSQL, a table on SQLite.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{
    Store,
    database::{Argument::Text, Pool, Statement},
    records::{decode, encode},
    replicas::Lease,
};
use crate::matrix::{Result, unique_id};

/// The channel of PostgreSQL's `LISTEN` and `NOTIFY`.
pub const CHANNEL: &str = "astrocyte";
/// How often a server looks for new messages in SQLite.
pub const SQLITE_POLL: Duration = Duration::from_millis(100);
/// The topic on which a replica confirms that it has dealt with a question.
const ANSWER: &str = "answer";

/// Receives other processes' messages on one topic.
pub trait Subscriber: Send + Sync + 'static {
    /// Another process said something on this topic.
    fn told<'a>(&'a self, payload: &'a str) -> BoxFuture<'a, Result<()>>;

    /// Messages may have been missed.
    fn reread(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }
}

/// This process's name among the others, and who in it waits for messages.
pub struct Bus {
    pub id: String,
    pub lease: Lease,
    subscribers: Mutex<HashMap<&'static str, Arc<dyn Subscriber>>>,
    /// This process's open questions. Each gets the IDs of the replicas that have answered.
    pub questions: Mutex<HashMap<String, mpsc::Sender<String>>>,
}

impl Default for Bus {
    fn default() -> Self {
        Self {
            id: unique_id(),
            lease: Lease::default(),
            subscribers: Mutex::default(),
            questions: Mutex::default(),
        }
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
    /// Makes `subscriber` the one receiver of a topic's messages.
    pub fn subscribe(&self, topic: &'static str, subscriber: Arc<dyn Subscriber>) {
        self.bus.subscribers.lock().insert(topic, subscriber);
    }

    /// Fails while the store is known to be away.
    pub fn check_reachable(&self) -> Result<()> {
        self.database.check_reachable()
    }

    /// Encodes a message. `question` is the ID under which each receiver must confirm it.
    pub(super) fn message(
        &self,
        topic: &str,
        payload: &str,
        question: Option<String>,
    ) -> Result<String> {
        encode(&Message {
            from: self.bus.id.clone(),
            topic: topic.into(),
            payload: payload.into(),
            question,
        })
    }

    /// The statement that sends an encoded message, for use in a transaction.
    pub(super) fn signal<'a>(&self, message: &'a str) -> Statement<'a> {
        match self.database.pool {
            Pool::Postgres(_) => (
                "SELECT pg_notify($1, $2)",
                vec![Text(CHANNEL), Text(message)],
            ),
            Pool::Sqlite(_) => (
                "INSERT INTO signals SELECT COALESCE(MAX(position), 0) + 1, NOW_MS, $1 FROM signals",
                vec![Text(message)],
            ),
        }
    }

    /// Sends a message to every other process that follows the store.
    pub(super) async fn send(
        &self,
        topic: &str,
        payload: &str,
        question: Option<String>,
    ) -> Result<()> {
        let message = self.message(topic, payload, question)?;
        let (sql, arguments) = self.signal(&message);
        self.database.execute(sql, &arguments).await.map(drop)
    }

    /// Whether other servers can share this store. Only PostgreSQL allows that.
    pub fn has_replicas(&self) -> bool {
        self.database.is_postgres()
    }

    /// Tells the other replicas, if there can be any. A payload must stay under 7,000 bytes.
    pub async fn tell_replicas(&self, topic: &str, payload: &str) -> Result<()> {
        if self.has_replicas() {
            self.send(topic, payload, None).await
        } else {
            Ok(())
        }
    }

    /// For a command: waits until running servers have seen its changes.
    pub async fn let_servers_catch_up(&self) {
        tokio::time::sleep(3 * SQLITE_POLL).await;
    }

    /// Has every subscriber read its records anew.
    pub async fn load_mirrors(&self) -> Result<()> {
        let subscribers: Vec<_> = self.bus.subscribers.lock().values().cloned().collect();
        for subscriber in subscribers {
            subscriber.reread().await?;
        }
        Ok(())
    }

    /// Hands another process's message to its subscriber, or to the task that asked for it.
    pub(super) async fn receive(&self, text: &str) -> Result<()> {
        let Ok(message) = decode::<Message>("signal", text) else {
            return Ok(());
        };
        let Message {
            from,
            topic,
            payload,
            question,
        } = message;
        if from == self.bus.id {
            return Ok(());
        }
        if topic == ANSWER {
            if let Some(asker) = self.bus.questions.lock().get(&payload) {
                let _ = asker.try_send(from);
            }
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
