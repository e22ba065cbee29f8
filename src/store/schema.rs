//! The store's format, and the copying of one store into another.

use super::{
    database::{
        Argument::{Number, Text},
        Database, Statement,
    },
    records::SERVICE_TOKEN_KINDS,
};
use crate::matrix::{Error, Result};

/// Format version n is what the first n scripts make. A released script is never edited.
const MIGRATIONS: &[&str] = &[
    include_str!("migrations/0001_initial.sql"),
    include_str!("migrations/0002_record_shapes.sql"),
    include_str!("migrations/0003_search.sql"),
];

async fn version(database: &Database) -> Result<usize> {
    let rows: Vec<(i64,)> = database
        .fetch("SELECT COUNT(*) FROM migrations", &[])
        .await?;
    Ok(rows.first().map_or(0, |(count,)| *count as usize))
}

/// Whether the database holds a store. This writes nothing.
pub async fn exists(database: &Database) -> Result<bool> {
    let sql = match database.is_postgres() {
        true => "SELECT COUNT(to_regclass('migrations')) + COUNT(to_regclass('records'))",
        false => "SELECT COUNT(*) FROM sqlite_schema WHERE name IN ('migrations', 'records')",
    };
    Ok(database.fetch::<(i64,)>(sql, &[]).await? == [(2,)])
}

/// Whether no migration is left to run.
pub async fn is_current(database: &Database) -> Result<bool> {
    Ok(version(database).await? >= MIGRATIONS.len())
}

/// Fails if the format is a later release's, or a table is missing.
pub async fn check(database: &Database) -> Result<()> {
    refuse_newer(version(database).await?)?;
    let sql = "SELECT kind FROM records UNION ALL SELECT id FROM jobs UNION ALL SELECT id FROM audit \
        UNION ALL SELECT message FROM signals LIMIT 0";
    database.fetch::<(String,)>(sql, &[]).await.map(drop)
}

fn refuse_newer(version: usize) -> Result<()> {
    if version > MIGRATIONS.len() {
        return Err(Error::Store(format!(
            "it has format {version}, from a newer Astrocyte; upgrade this one"
        )));
    }
    Ok(())
}

/// Brings the store to today's format, and creates its tables if it is new.
pub async fn migrate(database: &Database) -> Result<()> {
    let created = database
        .execute(
            "CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)",
            &[],
        )
        .await;
    let current = version(database)
        .await
        .map_err(|error| created.err().unwrap_or(error))?;
    refuse_newer(current)?;
    for (index, script) in MIGRATIONS.iter().enumerate().skip(current) {
        // Of two processes that start together, the second fails at the insert and carries on.
        let claim = (
            "INSERT INTO migrations VALUES ($1)",
            vec![Number(index as i64 + 1)],
        );
        if let Err(error) = database.long_transaction(&[claim, (script, vec![])]).await
            && version(database).await? <= index
        {
            return Err(error);
        }
    }
    Ok(())
}

/// Copies records, jobs and the audit log in one transaction, and returns the number of rows.
pub async fn copy(source: &Database, target: &Database) -> Result<usize> {
    let used = "SELECT kind FROM records WHERE kind NOT IN ('probe', $1, $2) UNION ALL SELECT id FROM jobs UNION ALL SELECT id FROM audit LIMIT 1";
    let found: Vec<(String,)> = target.fetch(used, &SERVICE_TOKEN_KINDS.map(Text)).await?;
    if !found.is_empty() {
        return Err(Error::invalid(
            "The target store is already in use. Name an empty database.",
        ));
    }
    let records: Vec<(String, String, String, i64)> = source
        .fetch("SELECT * FROM records WHERE kind <> 'probe'", &[])
        .await?;
    let jobs: Vec<(String, String, String, i64, i64, i64)> = source
        .fetch(
            "SELECT id, kind, payload, created_at, starts, finished_at FROM jobs",
            &[],
        )
        .await?;
    let audit: Vec<(String, i64, String, String, String)> =
        source.fetch("SELECT * FROM audit", &[]).await?;

    let mut statements: Vec<Statement> = Vec::new();
    for (kind, key, value, at) in &records {
        statements.push((
            "INSERT INTO records VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
            vec![Text(kind), Text(key), Text(value), Number(*at)],
        ));
    }
    for (id, kind, payload, created, starts, finished) in &jobs {
        let arguments = vec![
            Text(id),
            Text(kind),
            Text(payload),
            Number(*created),
            Number(*starts),
            Number(*finished),
        ];
        statements.push((
            "INSERT INTO jobs VALUES ($1, $2, $3, $4, 0, '', $5, $6)",
            arguments,
        ));
    }
    for (id, at, actor, action, subject) in &audit {
        statements.push((
            "INSERT INTO audit VALUES ($1, $2, $3, $4, $5)",
            vec![
                Text(id),
                Number(*at),
                Text(actor),
                Text(action),
                Text(subject),
            ],
        ));
    }
    target.transaction(&statements).await?;
    Ok(statements.len())
}
