//! Backups of a SQLite store. Each file is made and checked under another name, and then renamed.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use sqlx::{ConnectOptions, Connection, sqlite::SqliteLockingMode};

use super::{
    Store, connection,
    damage::{self, Check},
    file::{self, LOG, LOG_INDEX, StoreFile, beside, cannot},
    records::SERVICE_TOKEN_KINDS,
};
use crate::{
    config::StoreLocation,
    matrix::{Error, Result, now_ms, unique_id},
};

/// A database that is still being made. What is left of it is removed when this is dropped.
struct Draft(PathBuf);

impl Draft {
    fn beside(path: &Path) -> Result<Self> {
        let draft = Self(beside(path, &format!(".partial-{}", unique_id())));
        file::open_private(&draft.0)?;
        Ok(draft)
    }

    /// Fails if the draft is damaged. `source` is the file that it was copied from.
    async fn check(&self, source: &Path) -> Result<()> {
        match damage::find(&self.0, Check::PagesAndIndexes).await? {
            Some(damage) => Err(Error::Store(format!(
                "{} is damaged ({damage})",
                source.display()
            ))),
            None => Ok(()),
        }
    }

    fn rename_to(self, path: &Path) -> Result<()> {
        File::open(&self.0)
            .and_then(|file| file.sync_all())
            .map_err(cannot("write", path))?;
        fs::rename(&self.0, path).map_err(cannot("write", path))?;
        // Not every file system can sync a folder.
        let _ = File::open(file::folder_of(path)).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        for suffix in ["", LOG, LOG_INDEX, file::LOCK, "-journal"] {
            let _ = fs::remove_file(beside(&self.0, suffix));
        }
    }
}

/// Writes the store as it is at one instant to a new file. A running server is not held up.
pub async fn back_up(store: &Path, target: &Path) -> Result<()> {
    if let Some(taken) = [target.to_owned(), beside(target, LOG)]
        .iter()
        .find(|path| path.exists())
    {
        return Err(Error::Store(format!(
            "{} exists; name a new file",
            taken.display()
        )));
    }
    let draft = Draft::beside(target)?;
    // An absolute path, since SQLite takes one that starts with `file:` for a URI.
    let name = std::path::absolute(&draft.0).map_err(cannot("write", target))?;
    let name = name
        .to_str()
        .ok_or_else(|| Error::Store("the backup's name is not UTF-8".into()))?;
    // The format stays as it is, so that the backup can serve to go back to an earlier release.
    let source = Store::connect_existing(&StoreLocation::Sqlite(store.to_owned())).await?;
    let copied = source.database.vacuum_into(name).await;
    source.close().await;
    copied?;
    draft.check(store).await?;
    draft.rename_to(target)
}

/// Puts a backup in the store's place, unless the store is in use. Returns where the old store is
/// kept, if there was one.
pub async fn restore(store: &Path, backup: &Path, actor: &str) -> Result<Option<PathBuf>> {
    if fs::canonicalize(backup)
        .is_ok_and(|backup| fs::canonicalize(store).is_ok_and(|store| store == backup))
    {
        return Err(Error::Store(format!(
            "{} is the store itself; name a backup",
            backup.display()
        )));
    }
    let file = StoreFile::take_alone(store)?.ok_or_else(|| in_use(store))?;
    let outcome = replace(&file.path, backup, actor).await;
    file.release();
    outcome
}

fn in_use(store: &Path) -> Error {
    Error::Store(format!(
        "{} is in use; stop the server and any other command first",
        store.display()
    ))
}

async fn replace(store: &Path, backup: &Path, actor: &str) -> Result<Option<PathBuf>> {
    let draft = prepare(store, backup, actor).await?;
    if is_open_elsewhere(store).await {
        return Err(in_use(store));
    }
    // The old file keeps its name until the new one takes it, so a kill never leaves no store.
    let kept = beside(store, &format!(".before-restore-{}", now_ms()));
    let existed = store.exists();
    if existed && fs::hard_link(store, &kept).is_err() {
        fs::copy(store, &kept).map_err(cannot("write", &kept))?;
    }
    let log = beside(store, LOG);
    if log.exists() {
        fs::rename(&log, beside(&kept, LOG)).map_err(cannot("move", &log))?;
    }
    let _ = fs::remove_file(beside(store, LOG_INDEX));
    draft.rename_to(store)?;
    Ok(existed.then_some(kept))
}

/// Copies a backup into `draft`, checks the copy and opens it. The backup itself is only read.
async fn open_copy(backup: &Path, draft: &Draft) -> Result<Store> {
    copy(backup, &draft.0)?;
    // A copy of a store that was not stopped cleanly is whole only together with its log.
    let resolved = fs::canonicalize(backup).map_err(cannot("read", backup))?;
    for suffix in [LOG, file::LOCK] {
        if file::has_content(&beside(&resolved, suffix)) {
            copy(&beside(&resolved, suffix), &beside(&draft.0, suffix))?;
        }
    }
    // Taking the lock sets that log aside if it cannot be the file's own.
    drop(StoreFile::take_alone(&draft.0)?);
    draft.check(backup).await?;
    let copied = Store::connect_if_any(&StoreLocation::Sqlite(draft.0.clone())).await?;
    copied.ok_or_else(|| Error::Store(format!("{} holds no Astrocyte store", backup.display())))
}

/// A copy of a backup in today's format. Its file is removed when this is dropped.
pub struct TemporaryCopy {
    pub store: Store,
    _draft: Draft,
}

impl TemporaryCopy {
    /// Opens a copy of `backup`, which stays as it is, so that an earlier release can still use it.
    pub async fn of(backup: &Path) -> Result<Self> {
        // Backups are often kept in a folder that takes no files.
        let draft = Draft::beside(backup)
            .or_else(|_| Draft::beside(&std::env::temp_dir().join("astrocyte.db")))?;
        let store = open_copy(backup, &draft).await?.migrated().await?;
        Ok(Self {
            store,
            _draft: draft,
        })
    }
}

/// Copies what the store knows of the service account's token into the one that will replace it.
/// That is Synapse's present state, which a restore does not take back, and a standby token cannot
/// be made again once the configured token has expired.
async fn carry_over_tokens(store: &Path, replacement: &Store) -> Result<()> {
    if file::is_missing_or_empty(store) {
        return Ok(());
    }
    for kind in SERVICE_TOKEN_KINDS {
        let records = match read_records(store, kind).await {
            Ok(records) => records,
            Err(error) => {
                tracing::warn!(%error, "cannot read a standby token from the old store; run `astrocyte doctor` afterwards");
                return Ok(());
            }
        };
        for (key, text) in records {
            if let Ok(value) = serde_json::from_str::<serde_json::Value>(&text) {
                replacement.records(kind).put(&key, &value).await?;
            }
        }
    }
    Ok(())
}

/// The keys and values of one kind, from a file whose lock this process holds alone.
async fn read_records(store: &Path, kind: &str) -> sqlx::Result<Vec<(String, String)>> {
    let mut connection = connection::options(store).connect().await?;
    let query = sqlx::query_as("SELECT key, value FROM records WHERE kind = $1").bind(kind);
    let records = query.fetch_all(&mut connection).await;
    connection.close().await?;
    records
}

/// A checked copy of the backup beside the store, with the restore in its audit log.
async fn prepare(store: &Path, backup: &Path, actor: &str) -> Result<Draft> {
    let draft = Draft::beside(store)?;
    let copied = open_copy(backup, &draft).await?;
    let recorded = async {
        carry_over_tokens(store, &copied).await?;
        copied
            .audit(actor, "store.restore", &backup.display().to_string())
            .await
    }
    .await;
    copied.close().await;
    recorded?;
    if file::has_content(&beside(&draft.0, LOG)) {
        return Err(Error::Store(format!(
            "cannot write {}; is the disk full?",
            draft.0.display()
        )));
    }
    file::give_to_owner_of(store, &file::open_private(&draft.0)?);
    Ok(draft)
}

fn copy(source: &Path, target: &Path) -> Result<()> {
    let mut reader = File::open(source).map_err(cannot("read", source))?;
    io::copy(&mut reader, &mut file::open_private(target)?)
        .map(drop)
        .map_err(cannot("copy", source))
}

/// Asks SQLite, for programs that know nothing of the lock file: its shell, or an earlier release.
async fn is_open_elsewhere(store: &Path) -> bool {
    let attempt = async {
        let mut connection = connection::options(store)
            .locking_mode(SqliteLockingMode::Exclusive)
            .connect()
            .await?;
        let locked = sqlx::raw_sql("BEGIN EXCLUSIVE; COMMIT")
            .execute(&mut connection)
            .await;
        connection.close().await?;
        locked
    };
    // A store that is missing or damaged fails too, and is what a restore is for.
    attempt
        .await
        .is_err_and(|error| connection::is_busy(&error))
}
