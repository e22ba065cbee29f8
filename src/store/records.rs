//! Typed values by key. Each kind of record has one owner, which also defines its type.

use std::{collections::HashMap, marker::PhantomData};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Store,
    database::{
        Argument::{Number, Text},
        Statement, placeholders,
    },
};
use crate::matrix::{Error, Result};

/// The kind of record that holds the service account's standby token.
pub const STANDBY_TOKEN: &str = "standby_token";
/// The kind of record that says whether a configured token can expire, or has expired.
pub const TOKEN_STATUS: &str = "token_status";
/// The kinds that outlast a restore, and that do not make a store count as used.
pub(super) const SERVICE_TOKEN_KINDS: [&str; 2] = [STANDBY_TOKEN, TOKEN_STATUS];

const PAGE: i64 = 5000;
/// How often an update starts again because another writer came first.
const MAX_CONFLICTS: usize = 50;

/// What a record or a job can hold. It is stored as JSON.
pub trait Value: Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Value for T {}

/// The records of one kind. Each call goes to the database.
pub struct Records<V> {
    pub(super) store: Store,
    kind: &'static str,
    /// Whether other processes are told of each change.
    announced: bool,
    value: PhantomData<fn() -> V>,
}

impl Store {
    /// The records of one kind. The name of the kind is stored, so it must never change.
    pub fn records<V>(&self, kind: &'static str) -> Records<V> {
        Records {
            store: self.clone(),
            kind,
            announced: false,
            value: PhantomData,
        }
    }
}

/// A value as it is stored.
pub(super) fn encode(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| Error::Store(error.to_string()))
}

/// Reads a stored value. `kind` names it in the error.
pub(super) fn decode<V: DeserializeOwned>(kind: &str, text: &str) -> Result<V> {
    // serde's own message would quote the value.
    serde_json::from_str(text).map_err(|_| Error::Store(format!("a stored {kind} is damaged")))
}

impl<V: Value> Records<V> {
    /// Makes each change send a message to the other processes.
    pub(super) fn announced(self) -> Self {
        Self {
            announced: true,
            ..self
        }
    }

    async fn text(&self, key: &str) -> Result<Option<String>> {
        let sql = "SELECT value FROM records WHERE kind = $1 AND key = $2";
        let mut rows: Vec<(String,)> = self
            .store
            .database
            .fetch(sql, &[Text(self.kind), Text(key)])
            .await?;
        Ok(rows.pop().map(|(text,)| text))
    }

    /// A change and its announcement commit together, so a kill cannot part them.
    async fn write(&self, sql: &str, key: &str, values: &[&str]) -> Result<bool> {
        let change: Statement = (
            sql,
            [self.kind, key]
                .iter()
                .chain(values)
                .map(|text| Text(text))
                .collect(),
        );
        if !self.announced {
            return self.store.database.execute(sql, &change.1).await;
        }
        let message = self.store.message(self.kind, key, None)?;
        self.store
            .database
            .transaction(&[self.store.signal(&message), change])
            .await
    }

    /// The record under a key, if there is one.
    pub async fn get(&self, key: &str) -> Result<Option<V>> {
        self.text(key)
            .await?
            .map(|text| decode(self.kind, &text))
            .transpose()
    }

    /// The records under those of a few keys that have one, in one query.
    pub async fn get_each(&self, keys: &[String]) -> Result<HashMap<String, V>> {
        let sql = format!(
            "SELECT key, value FROM records WHERE kind = $1 AND key IN ({})",
            placeholders(2, keys.len())
        );
        let mut arguments = vec![Text(self.kind)];
        arguments.extend(keys.iter().map(|key| Text(key)));
        let rows: Vec<(String, String)> = self.store.database.fetch(&sql, &arguments).await?;
        let mut records = HashMap::new();
        for (key, text) in rows {
            records.insert(key, decode(self.kind, &text)?);
        }
        Ok(records)
    }

    /// The next hundred records after the key `after` whose JSON holds none of these texts. A record
    /// that is damaged is `None`.
    pub async fn next_without(
        &self,
        texts: &[&str],
        after: &str,
    ) -> Result<Vec<(String, Option<V>)>> {
        let lacks = |number| format!(" AND value NOT LIKE '%' || ${} || '%'", number + 3);
        let sql = format!(
            "SELECT key, value FROM records WHERE kind = $1 AND key > $2{} ORDER BY key LIMIT 100",
            String::from_iter((0..texts.len()).map(lacks))
        );
        let mut arguments = vec![Text(self.kind), Text(after)];
        arguments.extend(texts.iter().map(|text| Text(text)));
        let rows: Vec<(String, String)> = self.store.database.fetch(&sql, &arguments).await?;
        let decoded = |(key, text): (String, String)| (key, decode(self.kind, &text).ok());
        Ok(rows.into_iter().map(decoded).collect())
    }

    /// Writes a record, in place of any that the key has.
    pub async fn put(&self, key: &str, value: &V) -> Result<()> {
        let sql = "INSERT INTO records VALUES ($1, $2, $3, NOW_MS) ON CONFLICT (kind, key) DO UPDATE SET value = $3, updated_at = NOW_MS";
        self.write(sql, key, &[&encode(value)?]).await.map(drop)
    }

    /// Removes a record, if there is one.
    pub async fn delete(&self, key: &str) -> Result<()> {
        self.write("DELETE FROM records WHERE kind = $1 AND key = $2", key, &[])
            .await
            .map(drop)
    }

    /// Changes a record atomically, whoever else writes it, and returns what it now is. `None`
    /// means no record. `change` may run more than once.
    pub async fn update(
        &self,
        key: &str,
        mut change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        for _ in 0..MAX_CONFLICTS {
            let before = self.text(key).await?;
            let value = change(
                before
                    .as_deref()
                    .map(|text| decode(self.kind, text))
                    .transpose()?,
            );
            let after = value.as_ref().map(encode).transpose()?;
            let written = match (&before, &after) {
                (None, Some(new)) => {
                    self.write(
                        "INSERT INTO records VALUES ($1, $2, $3, NOW_MS) ON CONFLICT DO NOTHING",
                        key,
                        &[new],
                    )
                    .await?
                }
                (Some(old), None) => {
                    self.write(
                        "DELETE FROM records WHERE kind = $1 AND key = $2 AND value = $3",
                        key,
                        &[old],
                    )
                    .await?
                }
                (Some(old), Some(new)) if old != new => {
                    let sql = "UPDATE records SET value = $4, updated_at = NOW_MS WHERE kind = $1 AND key = $2 AND value = $3";
                    self.write(sql, key, &[old, new]).await?
                }
                _ => true,
            };
            if written {
                return Ok(value);
            }
        }
        Err(Error::Store(format!("a {} keeps changing", self.kind)))
    }

    /// Every record whose key starts with `prefix`.
    pub async fn list(&self, prefix: &str) -> Result<Vec<(String, V)>> {
        let sql = "SELECT key, value FROM records WHERE kind = $1 AND key > $2 AND substr(key, 1, length($3)) = $3 ORDER BY key LIMIT $4";
        let mut all: Vec<(String, V)> = Vec::new();
        loop {
            let after = all.last().map_or("", |(key, _)| key);
            let page: Vec<(String, String)> = self
                .store
                .database
                .fetch(
                    sql,
                    &[Text(self.kind), Text(after), Text(prefix), Number(PAGE)],
                )
                .await?;
            let is_last = page.len() < PAGE as usize;
            for (key, text) in page {
                all.push((key, decode(self.kind, &text)?));
            }
            if is_last {
                return Ok(all);
            }
        }
    }

    /// Drops records unchanged for `max_age_ms`, and all but the newest `max_count`.
    pub async fn prune(&self, max_age_ms: i64, max_count: i64) -> Result<bool> {
        let sql = "DELETE FROM records WHERE kind = $1 AND (updated_at < NOW_MS - $2 OR updated_at <= \
            (SELECT updated_at FROM records WHERE kind = $1 ORDER BY updated_at DESC LIMIT 1 OFFSET $3))";
        self.store
            .database
            .execute(
                sql,
                &[Text(self.kind), Number(max_age_ms), Number(max_count)],
            )
            .await
    }
}
