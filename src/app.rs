//! The features, put together. They meet here and in the pipeline, and nowhere else.

use std::{sync::Arc, time::Duration};

use tokio_util::task::TaskTracker;

use crate::{
    blocking::Blocking,
    config::Config,
    context::Context,
    matrix::{DAY_MS, Result},
    notices::Notices,
    reports::Reports,
    store::Store,
    suppression::Suppression,
};

const TIDY_INTERVAL: Duration = Duration::from_secs(3600);

pub struct App {
    pub context: Arc<Context>,
    pub notices: Arc<Notices>,
    pub blocking: Arc<Blocking>,
    pub suppression: Arc<Suppression>,
    pub reports: Arc<Reports>,
    /// Connections, and requests that outlive theirs. A shutdown waits for these.
    pub tasks: TaskTracker,
}

impl App {
    fn assemble(config: Config, store: Store) -> Arc<Self> {
        let context = Context::new(config, store);
        let (notices, blocking) = (Notices::new(&context), Blocking::new(&context));
        let reports = {
            let notices = notices.clone();
            Reports::new(&context, Box::new(move |room| notices.is_known_notice(room)))
        };
        let is_exempt = {
            let (notices, reports) = (notices.clone(), reports.clone());
            move |room: &_| notices.is_known_notice(room) || reports.is_own_room(room)
        };
        let is_blocked = {
            let blocking = blocking.clone();
            move |room: &ruma_common::RoomId| blocking.is_closed(room.as_str())
        };
        let suppression = Suppression::new(&context, Box::new(is_exempt), Box::new(is_blocked));
        Arc::new(Self { context, notices, blocking, suppression, reports, tasks: TaskTracker::new() })
    }

    /// For a command, which reads the store once and runs no work but its own. The store must exist.
    pub async fn for_command(config: Config) -> Result<Arc<Self>> {
        let store = Store::open_existing(&config.store).await?;
        let app = Self::assemble(config, store);
        if let Err(error) = app.context.store.load_mirrors().await {
            app.context.store.close().await;
            return Err(error);
        }
        Ok(app)
    }

    /// For the server. All that is stored is in force when this returns.
    pub async fn for_server(config: Config) -> Result<Arc<Self>> {
        let store = Store::open(&config.store).await?;
        let app = Self::assemble(config, store);
        if let Err(error) = app.context.store.follow().await {
            app.context.store.close().await;
            return Err(error);
        }
        app.context.homeserver.wait_as_long_as_clients_do();
        crate::accounts::start_upkeep(&app.context);
        app.notices.start();
        app.suppression.start();
        app.blocking.run_deletions();
        app.reports.run_orders();
        let tidied = app.clone();
        tokio::spawn(async move {
            loop {
                if let Err(error) = tidied.tidy().await {
                    tracing::warn!(%error, "old records stay until the next attempt");
                }
                tokio::time::sleep(TIDY_INTERVAL).await;
            }
        });
        Ok(app)
    }

    async fn tidy(&self) -> Result<()> {
        self.blocking.tidy().await?;
        self.notices.tidy().await?;
        self.suppression.tidy().await?;
        self.reports.tidy().await?;
        self.context.store.prune_jobs(7 * DAY_MS).await.map(drop)
    }
}
