//! The running process: listeners, reload and shutdown.

mod client_stream;
mod connection;
mod edge;
mod http1;
mod http2;
mod internal;
mod listener;
pub mod logging;
mod protocol;
mod reload;

use std::{path::Path, sync::Arc};

use anyhow::Context as _;
use arc_swap::ArcSwap;
use sd_notify::NotifyState;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
};

use crate::{config::Config, console::Console};
use connection::Acceptor;
use edge::Role;
use listener::Inherited;
use reload::reload;

/// Runs the server until SIGTERM or SIGINT. `file` is read again at each SIGHUP.
pub async fn serve(file: &Path, config: Config) -> anyhow::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    // Each waiting poll takes two descriptors.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let store = config.store.to_string();
    let pipeline = crate::app::for_server(config)
        .await
        .with_context(|| format!("cannot open the store ({store}); check `store.url`"))?;
    let first = pipeline.context.config().clone();
    pipeline.context.metrics.config_ok.set(1);

    let (stop, stopping) = watch::channel(false);
    let mut policies = Vec::new();
    let mut listeners = Vec::new();
    for listen in &first.listen {
        let policy = Arc::new(ArcSwap::new(listen.clone()));
        policies.push(policy.clone());
        listeners.push((&listen.address, listen.socket_mode, Role::Public(policy)));
    }
    if let Some(listen) = &first.console {
        let policy = Arc::new(ArcSwap::new(listen.clone()));
        policies.push(policy.clone());
        let role = Role::Console(policy, Console::start(pipeline.clone()));
        listeners.push((&listen.address, listen.socket_mode, role));
    }
    if let Some(address) = &first.internal {
        listeners.push((address, 0o660, Role::Internal));
    }
    let mut inherited = Inherited::from_environment();
    for (address, socket_mode, role) in listeners {
        let listener = inherited.take_or_bind(address, socket_mode);
        let (listener, owner) = listener.with_context(|| {
            format!(
                "cannot listen on {address}; change `address` in {}",
                file.display()
            )
        })?;
        if let Role::Console(..) = role {
            tracing::info!(address = %listener.address(), "serving the console");
        } else {
            tracing::info!(address = %listener.address(), internal = matches!(role, Role::Internal), "listening");
        }
        pipeline
            .tasks
            .spawn(Acceptor::new(pipeline.clone(), role, stopping.clone()).run(listener, owner));
    }
    inherited.warn_of_unused();
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    loop {
        tokio::select! {
            _ = hangup.recv() => reload(&pipeline, file, &policies),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }

    tracing::info!("stopping");
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    // Requests learn of the stop from `tasks`, so that is closed before they are woken.
    pipeline.tasks.close();
    stop.send_replace(true);
    let bound = pipeline.context.config().limits.shutdown_timeout;
    if tokio::time::timeout(bound, pipeline.tasks.wait())
        .await
        .is_err()
    {
        tracing::info!(
            left = pipeline.tasks.len(),
            "closing the connections that are still open"
        );
    }
    pipeline.context.store.close().await;
    Ok(())
}
