//! The running process: listeners, reload and shutdown.

mod connection;
mod edge;
mod internal;
mod listener;
pub mod logging;

use std::{path::Path, sync::Arc};

use anyhow::Context as _;
use arc_swap::ArcSwap;
use sd_notify::NotifyState;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
};

use crate::{
    app::App,
    config::{self, Config, Listen},
};
use connection::Acceptor;
use edge::Role;
use listener::Inherited;

pub async fn serve(file: &Path, config: Config) -> anyhow::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Each waiting poll takes two descriptors.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let store = config.store.to_string();
    let app = App::for_server(config)
        .await
        .with_context(|| format!("cannot open the store ({store}); check `store.url`"))?;
    let first = app.context.config().clone();
    app.context.metrics.config_ok.set(1);

    let (stop, stopping) = watch::channel(false);
    let policies: Vec<_> = first.listen.iter().map(|listen| Arc::new(ArcSwap::new(listen.clone()))).collect();
    let public = first
        .listen
        .iter()
        .zip(&policies)
        .map(|(listen, policy)| (&listen.address, listen.socket_mode, Role::Public(policy.clone())));
    let mut inherited = Inherited::from_environment();
    for (address, socket_mode, role) in
        public.chain(first.internal.iter().map(|address| (address, 0o660, Role::Internal)))
    {
        let listener = inherited.take_or_bind(address, socket_mode);
        let listener = listener
            .with_context(|| format!("cannot listen on {address}; change `address` in {}", file.display()))?;
        tracing::info!(address = %listener.address(), internal = matches!(role, Role::Internal), "listening");
        app.tasks.spawn(Acceptor::new(app.clone(), role, stopping.clone()).run(listener));
    }
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    loop {
        tokio::select! {
            _ = hangup.recv() => reload(&app, file, &first, &policies),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }

    tracing::info!("stopping");
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    stop.send_replace(true);
    app.tasks.close();
    let bound = app.context.config().limits.shutdown_timeout;
    if tokio::time::timeout(bound, app.tasks.wait()).await.is_err() {
        tracing::info!(left = app.tasks.len(), "closing the connections that are still open");
    }
    app.context.store.close().await;
    Ok(())
}

fn reload(app: &App, file: &Path, first: &Config, policies: &[Arc<ArcSwap<Listen>>]) {
    let loaded = config::load(file);
    app.context.metrics.config_ok.set(loaded.is_ok().into());
    let config = match loaded {
        Ok(config) => config,
        Err(problems) => {
            return problems
                .to_string()
                .lines()
                .for_each(|problem| tracing::error!(problem, "not reloaded; the old settings stay"));
        }
    };
    for policy in policies {
        if let Some(listen) = config.listen.iter().find(|listen| listen.address == policy.load().address) {
            policy.store(listen.clone());
        }
    }
    let addresses = |config: &Config| {
        config
            .listen
            .iter()
            .map(|listen| listen.address.clone())
            .chain(config.internal.clone())
            .collect::<Vec<_>>()
    };
    let (old, new) = (&first.homeserver, &config.homeserver);
    for (settings, changed) in [
        ("the listeners' addresses", addresses(first) != addresses(&config)),
        (
            "the homeserver's URLs",
            (&old.url, &old.admin_url, &old.authorities) != (&new.url, &new.admin_url, &new.authorities),
        ),
        ("[store]", first.store != config.store),
        ("[limits]", first.limits != config.limits),
        (
            "the log's format and level",
            (first.log.json, first.log.level) != (config.log.json, config.log.level),
        ),
    ] {
        if changed {
            tracing::warn!("a change to {settings} needs a restart");
        }
    }
    app.context.reconfigure(Config { limits: first.limits.clone(), ..config });
    tracing::info!("reloaded");
}
