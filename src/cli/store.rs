//! `astrocyte store`: backs up, restores or moves the store.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail};
use serde_json::json;

use super::output::{self, Output};
use crate::{
    config::{self, Config, StoreLocation},
    matrix::Error,
    store::{self, Store, TemporaryCopy},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a checked copy of a SQLite store to a new file. The server can keep running
    Backup {
        /// The file to write
        file: PathBuf,
    },
    /// Put a backup in the place of a SQLite store, and keep the old one. Stop the server first
    Restore {
        /// The backup
        file: PathBuf,
    },
    /// Copy the configured store into an empty database. Stop the server first
    Migrate {
        /// The new store, as postgres://USER:PASSWORD@HOST/DATABASE
        #[arg(
            long,
            value_name = "URL",
            env = "ASTROCYTE_NEW_STORE",
            hide_env_values = true,
            required_unless_present = "from"
        )]
        to: Option<String>,
        /// Copy this SQLite file into the configured store instead
        #[arg(long, value_name = "FILE", conflicts_with = "to")]
        from: Option<PathBuf>,
    },
}

/// Runs one of the subcommands.
pub async fn run(config: &Config, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Backup { file } => back_up(&config.store, &file, output).await,
        Command::Restore { file } => restore(&config.store, &file, output).await,
        Command::Migrate { to, from } => migrate(config, to, from, output).await,
    }
}

/// The cause without "the store is unavailable", which is untrue where the backup is at fault.
fn cause(error: Error) -> anyhow::Error {
    match error {
        Error::Store(cause) => anyhow!(cause),
        error => error.into(),
    }
}

async fn back_up(location: &StoreLocation, file: &Path, output: Output) -> Result<()> {
    let StoreLocation::Sqlite(path) = location else {
        bail!(
            "this store is PostgreSQL; back it up with `pg_dump --format=custom --file=FILE URL`, which is safe while servers run"
        );
    };
    store::back_up(path, file)
        .await
        .map_err(cause)
        .context("no backup was made")?;
    output.either(&json!({ "backup": file.to_string_lossy() }), || {
        output::line(&format!(
            "Copied {location} to {}, and checked the copy.",
            file.display()
        ));
    });
    Ok(())
}

async fn restore(location: &StoreLocation, file: &Path, output: Output) -> Result<()> {
    let StoreLocation::Sqlite(path) = location else {
        bail!(
            "this store is PostgreSQL; stop every replica, then run `pg_restore --clean --if-exists --single-transaction --dbname=URL FILE`\n\
             to load a SQLite backup into an empty database, run `astrocyte store migrate --from FILE`"
        );
    };
    let kept = store::restore(path, file, &super::operator())
        .await
        .map_err(cause)
        .context("nothing was restored")?;
    let kept = kept.map(|kept| kept.display().to_string());
    output.either(
        &json!({ "restored": file.to_string_lossy(), "previous": kept }),
        || {
            output::line(&format!("Restored {location} from {}.", file.display()));
            if let Some(kept) = &kept {
                output::line(&format!("The store that it replaced is kept as {kept}."));
            }
        },
    );
    Ok(())
}

async fn migrate(
    config: &Config,
    to: Option<String>,
    from: Option<PathBuf>,
    output: Output,
) -> Result<()> {
    let source = from
        .clone()
        .map_or_else(|| config.store.clone(), StoreLocation::Sqlite);
    let target = match to {
        Some(url) => {
            config::store(&url, Path::new("")).map_err(|problem| anyhow!("--to {problem}"))?
        }
        None => config.store.clone(),
    };
    if matches!(&source, StoreLocation::Sqlite(file) if !file.exists()) {
        bail!("there is no {source}; name the store that the server has been using");
    }
    let cannot_open = || format!("cannot open {source}");
    let temporary = match &from {
        Some(file) => Some(
            TemporaryCopy::of(file)
                .await
                .map_err(cause)
                .with_context(cannot_open)?,
        ),
        None => None,
    };
    let old = match &temporary {
        Some(temporary) => temporary.store.clone(),
        None => Store::open_existing(&source)
            .await
            .with_context(cannot_open)?,
    };
    let rows = copy(&old, &source, &target).await;
    old.close().await;
    let rows = rows?;
    output.either(&json!({ "rows": rows }), || {
        output::line(&format!(
            "Copied {rows} rows from {source} into {target}. Make sure that `store.url` names the new store, then start the server."
        ));
    });
    Ok(())
}

async fn copy(old: &Store, source: &StoreLocation, target: &StoreLocation) -> Result<usize> {
    let new = Store::open(target)
        .await
        .with_context(|| format!("cannot open {target}"))?;
    let copied = async {
        let rows = old.copy_into(&new).await?;
        new.audit(&super::operator(), "store.migrate", &source.to_string())
            .await?;
        Ok(rows)
    };
    let rows = copied.await;
    new.close().await;
    rows
}
