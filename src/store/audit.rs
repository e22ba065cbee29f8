//! Who did what, and when. Entries are never changed or dropped.

use serde::Serialize;

use super::{
    Store,
    database::Argument::{self, Number, Text},
    paging::{Cursor, PAGE_ROWS, Page, as_indexed},
};
use crate::matrix::{Result, unique_id};

/// How many entries a page of an export has.
const EXPORT_ROWS: usize = 1000;
/// A search inside the entries' text has no index. This many entries cost about as much as a page.
const QUICK_SEARCH_ENTRIES: i64 = 500;
/// This many hold SQLite's one connection for a fraction of a second.
const LONG_SEARCH_ENTRIES: i64 = 200_000;
const COLUMNS: [&str; 3] = ["actor", "action", "subject"];
const SELECT: &str = "SELECT at, id, actor, action, subject FROM audit";
const NEWEST_FIRST: &str = "ORDER BY at DESC, id DESC";

type Row = (i64, String, String, String, String);

/// One privileged action. `at` is in milliseconds since 1970.
#[derive(Serialize)]
pub struct AuditEntry {
    pub at: i64,
    pub actor: String,
    pub action: String,
    pub subject: String,
}

/// Which entries to find. An empty field matches every entry.
#[derive(Clone, Default)]
pub struct AuditQuery {
    /// A whole actor, action or subject. If no entry has it as one, it is looked for inside them.
    pub text: String,
    pub actor: String,
    pub action: String,
    pub subject: String,
}

/// Some of the entries that match, newest first.
pub struct AuditPage {
    pub items: Vec<AuditEntry>,
    pub next: Option<Cursor>,
    /// Where the page is not full although entries are left: the time that the search has reached.
    pub searched_back_to: Option<i64>,
}

impl AuditPage {
    fn of(rows: Vec<Row>, size: usize) -> Self {
        let page = Page::of(rows, size, |(at, id, ..)| Cursor {
            at: *at,
            key: id.clone(),
        });
        let page = page.map(|(at, _, actor, action, subject)| AuditEntry {
            at,
            actor,
            action,
            subject,
        });
        Self {
            items: page.items,
            next: page.next,
            searched_back_to: None,
        }
    }
}

/// One page of one query. Its statements all start with the same five arguments.
struct Search<'a> {
    store: &'a Store,
    /// The actor, the action and the subject.
    wanted: [String; 3],
    text: String,
    after: Option<&'a Cursor>,
    size: usize,
}

impl<'a> Search<'a> {
    fn new(store: &'a Store, query: &AuditQuery, after: Option<&'a Cursor>, size: usize) -> Self {
        Self {
            store,
            wanted: [&query.actor, &query.action, &query.subject].map(|it| as_indexed(it.trim())),
            text: as_indexed(query.text.trim()),
            after,
            size,
        }
    }

    /// The condition that an entry lies after the cursor, and has the wanted fields.
    fn condition(&self) -> String {
        let mut condition = String::from("(at, id) < ($1, $2)");
        for (index, column) in COLUMNS.iter().enumerate() {
            if !self.wanted[index].is_empty() {
                condition += &format!(" AND substr({column}, 1, 300) = ${}", index + 3);
            }
        }
        condition
    }

    fn arguments<'b>(&'b self, more: &[Argument<'b>]) -> Vec<Argument<'b>> {
        let mut arguments = Vec::from(Cursor::arguments(self.after));
        arguments.extend(self.wanted.iter().map(|wanted| Text(wanted)));
        arguments.extend(more);
        arguments
    }

    /// The entries that have the text as a whole field, or all if there is no text.
    async fn by_index(&self) -> Result<AuditPage> {
        let condition = self.condition();
        let order = format!("{NEWEST_FIRST} LIMIT {}", self.size + 1);
        let sql = if self.text.is_empty() {
            format!("{SELECT} WHERE {condition} {order}")
        } else {
            let parts = COLUMNS.map(|column| {
                format!(
                    "SELECT * FROM ({SELECT} WHERE {condition} AND substr({column}, 1, 300) = $6 {order}) AS by_{column}"
                )
            });
            format!("{} {order}", parts.join(" UNION "))
        };
        let arguments = self.arguments(&[Text(&self.text)]);
        let rows = self.store.database.fetch(&sql, &arguments).await?;
        Ok(AuditPage::of(rows, self.size))
    }

    /// The entries among the next `depth` that have the text anywhere, in any case.
    async fn by_reading(&self, depth: i64) -> Result<AuditPage> {
        let (database, condition) = (&self.store.database, self.condition());
        let sql = format!(
            "SELECT at, id FROM audit WHERE {condition} {NEWEST_FIRST} LIMIT 1 OFFSET {}",
            depth - 1
        );
        let mut last: Vec<(i64, String)> = database.fetch(&sql, &self.arguments(&[])).await?;
        let last = last.pop().map(|(at, key)| Cursor { at, key });

        let sql = format!(
            "{SELECT} WHERE {condition} AND (at, id) >= ($6, $7) \
             AND lower(actor || ' ' || action || ' ' || subject) LIKE lower($8) ESCAPE '!' {NEWEST_FIRST} LIMIT {}",
            self.size + 1
        );
        let escaped = self.text.replace('!', "!!");
        let pattern = format!("%{}%", escaped.replace('%', "!%").replace('_', "!_"));
        let [at, id] = match &last {
            Some(_) => Cursor::arguments(last.as_ref()),
            None => [Number(i64::MIN), Text("")],
        };
        let arguments = self.arguments(&[at, id, Text(&pattern)]);
        let mut page = AuditPage::of(database.fetch(&sql, &arguments).await?, self.size);
        if page.next.is_none() {
            page.searched_back_to = last.as_ref().map(|last| last.at);
            page.next = last;
        }
        Ok(page)
    }

    /// A cursor from `by_index` always has a whole match after it, and one from `by_reading` never
    /// has. So all pages of a query are found in the same way.
    async fn run(&self) -> Result<AuditPage> {
        let page = self.by_index().await?;
        if self.text.is_empty() || !page.items.is_empty() {
            return Ok(page);
        }
        let page = self.by_reading(QUICK_SEARCH_ENTRIES).await?;
        if self.after.is_none() || page.searched_back_to.is_none() {
            return Ok(page);
        }
        self.by_reading(LONG_SEARCH_ENTRIES).await
    }
}

impl Store {
    /// Called before the action wherever that is possible, so that none goes unrecorded.
    pub async fn audit(&self, actor: &str, action: &str, subject: &str) -> Result<()> {
        let sql = "INSERT INTO audit VALUES ($1, NOW_MS, $2, $3, $4)";
        self.database
            .execute(
                sql,
                &[Text(&unique_id()), Text(actor), Text(action), Text(subject)],
            )
            .await?;
        tracing::info!(actor, action, subject, "audit");
        Ok(())
    }

    /// The newest entries, oldest first. `about` matches an actor, an action or a subject.
    pub async fn audit_entries(&self, about: Option<&str>, limit: i64) -> Result<Vec<AuditEntry>> {
        let query = AuditQuery {
            text: about.unwrap_or_default().to_owned(),
            ..AuditQuery::default()
        };
        let search = Search::new(self, &query, None, limit as usize);
        let mut entries = search.by_index().await?.items;
        entries.reverse();
        Ok(entries)
    }

    /// One page of the entries that match. For text that is only part of a field, the first page
    /// searches just the newest entries, and `AuditPage::searched_back_to` then says so.
    pub async fn search_audit(
        &self,
        query: &AuditQuery,
        after: Option<&Cursor>,
    ) -> Result<AuditPage> {
        Search::new(self, query, after, PAGE_ROWS).run().await
    }

    /// As `search_audit`, in large pages. A page can be empty although another follows.
    pub async fn export_audit(
        &self,
        query: &AuditQuery,
        after: Option<&Cursor>,
    ) -> Result<AuditPage> {
        Search::new(self, query, after, EXPORT_ROWS).run().await
    }
}
