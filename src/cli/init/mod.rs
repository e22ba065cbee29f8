//! `astrocyte init`: asks its questions, sets up the service account, and only then writes files.

mod account;
mod appservice;
mod files;
mod interruption;
mod questions;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, ensure};
use ruma_common::OwnedUserId;
use tokio::time::timeout;

pub(super) use interruption::Interruption;

use super::output;
use crate::{config, homeserver::Homeserver};
use account::Setup;
use files::Draft;

const DEFAULT_LISTEN: &str = "127.0.0.1:8080";
/// Matrix Authentication Service has the ports 8080 and 8081 by default.
const DEFAULT_LISTEN_UNDER_MAS: &str = "127.0.0.1:8082";
/// How long each kind of tidying up waits for Synapse.
const TIDY_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// Where Synapse listens
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    /// Where clients reach the server, for `astrocyte doctor` to test
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// An existing admin to log in as, once
    #[arg(long, value_name = "USER", conflicts_with_all = ["admin_token_file", "service_token_file"])]
    admin_user: Option<String>,
    /// A file with that admin's password
    #[arg(long, value_name = "FILE", requires = "admin_user")]
    admin_password_file: Option<PathBuf>,
    /// A file with an existing admin's access token, in place of a login
    #[arg(long, value_name = "FILE", conflicts_with = "service_token_file")]
    admin_token_file: Option<PathBuf>,
    /// A file with the token of a service account that you made yourself, as is needed with Matrix Authentication Service
    #[arg(long, value_name = "FILE")]
    service_token_file: Option<PathBuf>,
    /// The localpart of the service account to create
    #[arg(long, value_name = "NAME", default_value = "astrocyte")]
    service_user: String,
    /// Where the sidecar will listen [default: 127.0.0.1:8080, or 127.0.0.1:8082 with Matrix Authentication Service]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// Also write an application service, with which the sidecar acts for users. Alone, this adds one to an existing configuration
    #[arg(long)]
    appservice: bool,
}

impl Options {
    /// Whether a flag gives an admin's login or a token.
    fn names_account(&self) -> bool {
        self.admin_user.is_some()
            || self.admin_token_file.is_some()
            || self.service_token_file.is_some()
    }

    /// Whether it asks for the application service, and has no setting for a new configuration.
    pub fn is_only_for_appservice(&self) -> bool {
        let has_settings = self.url.is_some() || self.public_url.is_some() || self.listen.is_some();
        self.appservice && !has_settings && !self.names_account()
    }
}

fn settings(url: &str, public_url: Option<&str>, token_line: &str, listen: &str) -> String {
    let line = |key: &str, text: &str| format!("{key} = {}\n", serde_json::Value::from(text));
    let public_url = public_url
        .map(|url| line("public_url", url))
        .unwrap_or_default();
    format!(
        "[homeserver]\n{}{token_line}\n{public_url}\n[[listen]]\n{}",
        line("url", url),
        line("address", listen)
    )
}

async fn unless_interrupted<T>(
    interruption: &mut Interruption,
    steps: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        outcome = steps => outcome,
        () = interruption.wait() => Err(anyhow!("interrupted; nothing was written")),
    }
}

/// Sets up the service account, and writes the configuration `file`, the token and the store.
pub async fn run(file: &Path, options: Options) -> Result<()> {
    if options.appservice && files::exists(file) {
        ensure!(
            options.is_only_for_appservice(),
            "{} exists already; to add the application service to it, pass --appservice alone",
            file.display()
        );
        return appservice::add(file);
    }
    files::check_free(file)?;
    if let Some(listen) = &options.listen {
        config::address(listen, Path::new("")).map_err(|problem| anyhow!("--listen {problem}"))?;
    }
    let url = questions::url(&options)?;
    let provisional = settings(&url, None, "admin_token = \"none\"", DEFAULT_LISTEN);
    let config = config::parse(file, &provisional, &[])?;
    let store = config.store.clone();
    let homeserver = Homeserver::alone(config);
    let reachable = homeserver.check_reachable().await;
    reachable.map_err(|error| anyhow!("{error}; check the URL, and that Synapse is running"))?;
    let is_under_mas = homeserver.is_under_mas().await.map_err(|error| {
        anyhow!("{error}; if Synapse uses Matrix Authentication Service, check that it is running")
    })?;
    let (access, default_listen) = if is_under_mas {
        (
            questions::token_from_mas(&options)?,
            DEFAULT_LISTEN_UNDER_MAS,
        )
    } else {
        (questions::access(&options)?, DEFAULT_LISTEN)
    };
    let listen = options.listen.as_deref().unwrap_or(default_listen);
    let public_url = questions::public_url(&options)?;
    let settings = settings(
        &url,
        public_url.as_deref(),
        "admin_token_file = \"token\"",
        listen,
    );

    let mut interruption = Interruption::watch()?;
    // A folder that takes no files is found before anything changes in Synapse.
    drop(Draft::begin(file, &settings, &store)?);
    let mut setup = Setup::new(&homeserver);
    let outcome: Result<OwnedUserId> = async {
        let service =
            unless_interrupted(&mut interruption, setup.run(access, &options.service_user)).await?;
        let mut config = config::parse(file, &provisional, &[])?;
        config.homeserver.admin_token = service.token.clone();
        let as_service = Homeserver::alone(config);

        let mut draft = Draft::begin(file, &settings, &store)?;
        let opened = draft.add_token_and_store(&service.token, &store).await?;
        as_service.use_store(&opened);
        let last_steps = setup.keep_from_lapsing(&as_service, &service.user);
        let outcome = unless_interrupted(&mut interruption, last_steps).await;
        opened.close().await;
        outcome?;
        draft.finish()?;
        Ok(service.user)
    }
    .await;
    if outcome.is_err() {
        let _ = timeout(TIDY_TIMEOUT, setup.undo()).await;
    }
    let _ = timeout(TIDY_TIMEOUT, setup.log_out()).await;

    let (service, token_file) = (outcome?, files::token_file(file));
    let (path, file, token_file) = (file, file.display(), token_file.display());
    output::line(&format!(
        "The service account is {service}. Wrote {file} and {token_file}. The store is {store}."
    ));
    if options.appservice {
        appservice::add(path).context("only the application service is missing; add it with `astrocyte init --appservice` alone")?;
    } else if is_under_mas {
        output::line(&format!(
            "With Matrix Authentication Service, some features need: astrocyte init --appservice --config {file}"
        ));
    }
    output::line(&format!("Start it with: astrocyte --config {file}"));
    output::line(&format!(
        "Then send Synapse's traffic to {listen}, and test it with: astrocyte doctor --config {file}"
    ));
    Ok(())
}
