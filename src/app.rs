//! The list of features, and the start-up that makes a `Pipeline` of them for the server or for a
//! command. This is the only place that names them all.

use std::{path::Path, sync::Arc, time::Duration};

use crate::{
    accounts::Accounts,
    blocking::Blocking,
    config::{self, Config, FeatureSettings, Section, SettingsReader},
    context::Context,
    endpoint::Route,
    matrix::{DAY_MS, Result},
    moderators::ServerModerators,
    notices::{self, Notices},
    pipeline::{Pipeline, Registration},
    policy::Policy,
    reports::Reports,
    sender_rules::NamedStaff,
    store::Store,
    suppression::Suppression,
};

/// In every phase of a request, the features take their turns in this order.
pub const FEATURES: &[Registration] = &[
    // A listed sender's invite is refused from memory, before any feature asks Synapse about it.
    Registration::of::<Policy>(),
    // A blocked room is refused, or hidden, before anything else is looked up or counted for it.
    Registration::of::<Blocking>(),
    // Before reports and suppression, so that a request for a notice is never taken for a report,
    // and a notice's messages are never checked for spam.
    Registration::of::<Notices>(),
    Registration::of::<Accounts>(),
    Registration::of::<Reports>(),
    // It forwards the events that no other feature has refused or answered, and so comes last.
    Registration::of::<Suppression>(),
];

const TIDY_INTERVAL: Duration = Duration::from_secs(3600);

/// Each feature's reader of its part of the configuration file.
pub fn settings_readers() -> Vec<SettingsReader> {
    FEATURES
        .iter()
        .map(|feature| feature.read_settings)
        .chain([gather_staff as SettingsReader])
        .collect()
}

/// Gathers the users to whom any feature's settings give a role.
fn gather_staff(_: &Section, settings: &mut FeatureSettings) {
    let notices = settings.get::<notices::Settings>();
    let mut staff = settings.get::<ServerModerators>().0.clone();
    staff.extend(notices.senders.iter().cloned());
    staff.extend(notices.staff.iter().flatten().cloned());
    settings.add(NamedStaff(staff));
}

/// The routes that the features add to Synapse's.
pub fn added_routes() -> Vec<&'static Route> {
    FEATURES
        .iter()
        .flat_map(|feature| (feature.routes)())
        .collect()
}

/// Reads a configuration file, with every feature's settings. The error has a line for each problem.
pub fn load_config(file: &Path) -> anyhow::Result<Config> {
    config::load(file, &settings_readers())
}

/// Makes the pipeline for a command such as `astrocyte room block`. It reads the store once, and
/// starts no background work. The store must exist.
pub async fn for_command(config: Config) -> Result<Arc<Pipeline>> {
    let store = Store::open_existing(&config.store).await?;
    let pipeline = Pipeline::new(Context::new(config, store), FEATURES);
    if let Err(error) = pipeline.context.store.load_mirrors().await {
        pipeline.context.store.close().await;
        return Err(error);
    }
    Ok(pipeline)
}

/// Makes the pipeline for the server, and starts the features' background work. When this returns,
/// the stored records, such as blocks, have been loaded and apply to requests.
pub async fn for_server(config: Config) -> Result<Arc<Pipeline>> {
    let store = Store::open(&config.store).await?;
    let pipeline = Pipeline::new(Context::new(config, store), FEATURES);
    if let Err(error) = pipeline.context.store.follow().await {
        pipeline.context.store.close().await;
        return Err(error);
    }
    pipeline.context.homeserver.wait_as_long_as_clients_do();
    for feature in pipeline.features.iter() {
        feature.clone().start();
    }
    tokio::spawn(tidy_hourly(pipeline.clone()));
    Ok(pipeline)
}

/// No failure keeps the later features from their turn.
async fn tidy_hourly(pipeline: Arc<Pipeline>) {
    loop {
        let mut outcomes = Vec::new();
        for feature in pipeline.features.iter() {
            outcomes.push(feature.tidy().await);
        }
        outcomes.push(
            pipeline
                .context
                .store
                .prune_jobs(7 * DAY_MS)
                .await
                .map(drop),
        );
        for error in outcomes.into_iter().filter_map(Result::err) {
            tracing::warn!(%error, "some old records stay until the next attempt");
        }
        tokio::time::sleep(TIDY_INTERVAL).await;
    }
}
