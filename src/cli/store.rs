//! `astrocyte store`

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use serde_json::json;

use super::output::{self, Output};
use crate::{
    config::{self, Config, StoreLocation},
    store::Store,
};

#[derive(clap::Subcommand)]
pub enum Command {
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

pub async fn run(config: &Config, Command::Migrate { to, from }: Command, output: Output) -> Result<()> {
    let source = from.map_or_else(|| config.store.clone(), StoreLocation::Sqlite);
    let target = match to {
        Some(url) => {
            config::store(&url, Path::new("")).map_err(|problem| anyhow::anyhow!("--to {problem}"))?
        }
        None => config.store.clone(),
    };
    if matches!(&source, StoreLocation::Sqlite(file) if !file.exists()) {
        bail!("there is no {source}; name the store that the server has been using");
    }
    let old = Store::open(&source).await.with_context(|| format!("cannot open {source}"))?;
    let new = Store::open(&target).await.with_context(|| format!("cannot open {target}"))?;
    let rows = old.copy_into(&new).await?;
    new.audit(&super::operator(), "store.migrate", &source.to_string()).await?;
    output.either(&json!({ "rows": rows }), || output::line(&format!("Copied {rows} rows from {source} into {target}. Make sure that `store.url` names the new store, then start the server.")));
    Ok(())
}
