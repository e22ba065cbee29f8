//! Lists of records in the order of their time, for pages that cost the same in a store of any size.
//!
//! Triggers keep the table `lists` in step with the records, in the same transaction, whoever
//! writes them. The scripts in the folder beside this file read the records' JSON to do so, and
//! must change when a field that they name does. They run whenever a store lacks the triggers.

use std::collections::HashMap;

use super::{
    Store,
    database::{
        Argument::{Number, Text},
        Database, placeholders,
    },
    paging::{Count, Cursor, MAX_COUNT, PAGE_ROWS, Page, ROWS_READ, as_indexed},
    records::{Value, decode},
};
use crate::matrix::Result;

/// The value of the record that a row of `lists` stands for.
const VALUE: &str =
    "(SELECT value FROM records WHERE records.kind = lists.kind AND records.key = lists.key)";

/// A family of lists. Each list in it is *about* something, or about `""` where it holds all.
#[derive(Clone, Copy)]
pub enum List {
    /// Every report, and also those about each subject.
    Reports,
    /// Every open report.
    OpenReports,
    /// The open reports about each subject, without those of shadow-banned users. It has sizes.
    Inbox,
    /// Every genuine notice, and also those to each user.
    Notices,
    /// The notices that wait for a reply, by the time since which they have.
    WaitingNotices,
    /// Each broadcast's deliveries that succeeded. It has sizes.
    Sent,
    /// Each broadcast's deliveries that failed. It has sizes.
    Failed,
}

impl List {
    fn name(self) -> &'static str {
        match self {
            Self::Reports => "reports",
            Self::OpenReports => "open_reports",
            Self::Inbox => "inbox",
            Self::Notices => "notices",
            Self::WaitingNotices => "waiting_notices",
            Self::Sent => "sent",
            Self::Failed => "failed",
        }
    }
}

/// One list of a family that has sizes.
pub struct Overview<V> {
    pub size: usize,
    pub oldest_at: i64,
    pub newest_key: String,
    pub newest: V,
}

/// Makes the lists from the records, unless the store has them.
pub(super) async fn build_if_missing(database: &Database) -> Result<()> {
    if are_built(database).await? {
        return Ok(());
    }
    let script = if database.is_postgres() {
        include_str!("lists/postgres.sql")
    } else {
        include_str!("lists/sqlite.sql")
    };
    match database.long_transaction(&[(script, vec![])]).await {
        // Of two processes that start together, the second fails and carries on.
        Err(_) if are_built(database).await? => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// Whether the store has the lists and their triggers.
pub(super) async fn are_built(database: &Database) -> Result<bool> {
    let sql = if database.is_postgres() {
        "SELECT COUNT(*) FROM pg_trigger WHERE tgname = 'record_removed' AND tgrelid = to_regclass('records')"
    } else {
        "SELECT COUNT(*) FROM sqlite_schema WHERE name = 'record_removed'"
    };
    Ok(database.fetch::<(i64,)>(sql, &[]).await? == [(1,)])
}

impl Store {
    /// One page of a list's records, each with its key.
    pub async fn list_page<V: Value>(
        &self,
        list: List,
        about: &str,
        after: Option<&Cursor>,
    ) -> Result<Page<(String, V)>> {
        let sql = format!(
            "SELECT at, key, {VALUE} FROM lists WHERE list = $1 AND about = $2 AND (at, key) < ($3, $4) \
             ORDER BY at DESC, key DESC LIMIT {ROWS_READ}"
        );
        let about = as_indexed(about);
        let [at, key] = Cursor::arguments(after);
        let arguments = [Text(list.name()), Text(&about), at, key];
        let rows: Vec<(i64, String, String)> = self.database.fetch(&sql, &arguments).await?;
        let page = Page::of(rows, PAGE_ROWS, |(at, key, _)| Cursor {
            at: *at,
            key: key.clone(),
        });
        page.try_map(|(_, key, value)| Ok((key, decode("record", &value)?)))
    }

    /// How many records the list that is about `""` has.
    pub async fn count_listed(&self, list: List) -> Result<Count> {
        let sql = "SELECT COUNT(*) FROM \
            (SELECT at FROM lists WHERE list = $1 AND about = '' ORDER BY at DESC LIMIT $2) AS newest";
        let arguments = [Text(list.name()), Number(MAX_COUNT)];
        let rows: Vec<(i64,)> = self.database.fetch(sql, &arguments).await?;
        Ok(Count(rows.first().map_or(0, |(count,)| *count)))
    }

    /// One page of a family's lists, by their newest records, without the one about `except`.
    pub async fn overviews<V: Value>(
        &self,
        list: List,
        except: &str,
        after: Option<&Cursor>,
    ) -> Result<Page<Overview<V>>> {
        let own_rows = "FROM lists WHERE lists.list = sizes.list AND lists.about = sizes.about";
        let newest = format!("{own_rows} ORDER BY at DESC, key DESC LIMIT 1");
        let sql = format!(
            "SELECT newest_at, about, size, (SELECT MIN(at) {own_rows}), (SELECT key {newest}), (SELECT {VALUE} {newest}) \
             FROM list_sizes AS sizes WHERE list = $1 AND about <> $2 AND (newest_at, about) < ($3, $4) \
             ORDER BY newest_at DESC, about DESC LIMIT {ROWS_READ}"
        );
        let except = as_indexed(except);
        let [at, key] = Cursor::arguments(after);
        let arguments = [Text(list.name()), Text(&except), at, key];
        let rows: Vec<(i64, String, i64, i64, String, String)> =
            self.database.fetch(&sql, &arguments).await?;
        let page = Page::of(rows, PAGE_ROWS, |(at, about, ..)| Cursor {
            at: *at,
            key: about.clone(),
        });
        page.try_map(|(_, _, size, oldest_at, newest_key, value)| {
            Ok(Overview {
                size: size as usize,
                oldest_at,
                newest_key,
                newest: decode("record", &value)?,
            })
        })
    }

    /// How many lists `overviews` has on all its pages.
    pub async fn count_overviews(&self, list: List, except: &str) -> Result<Count> {
        let sql = "SELECT COUNT(*) FROM (SELECT newest_at FROM list_sizes WHERE list = $1 AND about <> $2 \
            ORDER BY newest_at DESC LIMIT $3) AS newest";
        let except = as_indexed(except);
        let arguments = [Text(list.name()), Text(&except), Number(MAX_COUNT)];
        let rows: Vec<(i64,)> = self.database.fetch(sql, &arguments).await?;
        Ok(Count(rows.first().map_or(0, |(count,)| *count)))
    }

    /// The exact size of each of these lists that is not empty.
    pub async fn list_sizes(
        &self,
        list: List,
        abouts: &[String],
    ) -> Result<HashMap<String, usize>> {
        let sql = format!(
            "SELECT about, size FROM list_sizes WHERE list = $1 AND about IN ({})",
            placeholders(2, abouts.len())
        );
        let mut arguments = vec![Text(list.name())];
        arguments.extend(abouts.iter().map(|about| Text(about)));
        let rows: Vec<(String, i64)> = self.database.fetch(&sql, &arguments).await?;
        let sizes = rows.into_iter().map(|(about, size)| (about, size as usize));
        Ok(sizes.collect())
    }
}
