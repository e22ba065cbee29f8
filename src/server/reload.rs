//! Takes new settings at SIGHUP: all of them, or none.
//!
//! Settings depend on each other. A relay without its listener would lose pushes, and a new
//! homeserver's token would be sent to the old one. So a file that changes anything that is fixed
//! at the start is refused whole.

use std::{path::Path, sync::Arc};

use anyhow::bail;
use arc_swap::ArcSwap;

use crate::{
    config::{Config, Listen},
    pipeline::Pipeline,
};

/// Reads the file again, and puts it in force or logs why not. `policies` are the listeners' settings.
pub fn reload(pipeline: &Pipeline, file: &Path, policies: &[Arc<ArcSwap<Listen>>]) {
    let loaded = load_replacement(file, &pipeline.context.config());
    pipeline
        .context
        .metrics
        .config_ok
        .set(loaded.is_ok().into());
    let config = match loaded {
        Ok(config) => config,
        Err(problems) => {
            for problem in problems.to_string().lines() {
                tracing::error!(problem, "not reloaded; the old settings stay");
            }
            return;
        }
    };
    for policy in policies {
        if let Some(listen) = config
            .listen
            .iter()
            .chain(&config.console)
            .find(|listen| listen.address == policy.load().address)
        {
            policy.store(listen.clone());
        }
    }
    pipeline.context.reconfigure(config);
    tracing::info!("reloaded");
}

fn load_replacement(file: &Path, running: &Config) -> anyhow::Result<Config> {
    let config = crate::app::load_config(file)?;
    let fixed = changes_that_need_a_restart(running, &config);
    if !fixed.is_empty() {
        bail!(
            "{}: a change to {} needs a restart; restart, or undo it",
            file.display(),
            fixed.join(" and ")
        );
    }
    Ok(config)
}

fn changes_that_need_a_restart(old: &Config, new: &Config) -> Vec<&'static str> {
    let namesake = |listen: &Listen| {
        old.listen
            .iter()
            .find(|other| other.address == listen.address)
    };
    let has_same_addresses = old.listen.len() == new.listen.len()
        && new.listen.iter().all(|listen| namesake(listen).is_some());
    let has_new_mode = |listen: &Arc<Listen>| {
        namesake(listen).is_some_and(|other| other.socket_mode != listen.socket_mode)
    };
    let console_address = |config: &Config| Some(config.console.as_ref()?.address.clone());
    let has_new_console_mode = match (&old.console, &new.console) {
        (Some(old), Some(new)) => old.socket_mode != new.socket_mode,
        _ => false,
    };
    let settings = [
        ("`listen.address`", !has_same_addresses),
        ("`listen.socket_mode`", new.listen.iter().any(has_new_mode)),
        (
            "`console.address`",
            console_address(old) != console_address(new),
        ),
        ("`console.socket_mode`", has_new_console_mode),
        ("[internal]", old.internal != new.internal),
        ("`homeserver.url`", old.homeserver.url != new.homeserver.url),
        (
            "`homeserver.admin_url`",
            old.homeserver.admin_url != new.homeserver.admin_url,
        ),
        (
            "`homeserver.ca_file`",
            old.homeserver.authorities != new.homeserver.authorities,
        ),
        (
            "`homeserver.source_addresses`",
            old.homeserver.source_addresses != new.homeserver.source_addresses,
        ),
        ("[store]", old.store != new.store),
        ("[limits]", old.limits != new.limits),
        ("`log.format`", old.log.json != new.log.json),
        ("`log.level`", old.log.level != new.log.level),
    ];
    settings
        .into_iter()
        .filter_map(|(name, has_changed)| has_changed.then_some(name))
        .collect()
}
