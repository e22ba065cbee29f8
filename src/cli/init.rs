//! `astrocyte init`

use std::{
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail};

use super::output::{self, ask, ask_secret};
use crate::{
    config::{self, text},
    homeserver::{Actor, Credentials, Homeserver},
    matrix::digest,
};

const DISPLAY_NAME: &str = "Server Safety";

#[derive(clap::Args)]
pub struct Options {
    /// Where Synapse listens
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    /// An existing admin to log in as, once
    #[arg(long, value_name = "USER", conflicts_with_all = ["admin_token_file", "service_token_file"])]
    admin_user: Option<String>,
    /// A file with that admin's password
    #[arg(long, value_name = "FILE", requires = "admin_user")]
    admin_password_file: Option<PathBuf>,
    /// A file with an existing admin's access token, in place of a login
    #[arg(long, value_name = "FILE", conflicts_with = "service_token_file")]
    admin_token_file: Option<PathBuf>,
    /// A file with the token of a service account that you made yourself, as is needed without password logins
    #[arg(long, value_name = "FILE")]
    service_token_file: Option<PathBuf>,
    /// The localpart of the service account to create
    #[arg(long, value_name = "NAME", default_value = "astrocyte")]
    service_user: String,
    /// Where the sidecar will listen
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    listen: String,
}

fn settings(url: &str, token_line: &str, listen: &str) -> String {
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    format!("[homeserver]\nurl = {}\n{token_line}\n\n[[listen]]\naddress = {}\n", quoted(url), quoted(listen))
}

fn read_secret(file: &Path) -> Result<String> {
    Ok(text::read(file).map_err(|problem| anyhow!(problem))?.trim_end_matches('\n').to_owned())
}

fn create(file: &Path, mode: u32) -> Result<std::fs::File> {
    let created = std::fs::File::options().write(true).create_new(true).mode(mode).open(file);
    created.with_context(|| {
        format!("cannot create {}; move what is there away, or pass another --config", file.display())
    })
}

pub async fn run(file: &Path, options: Options) -> Result<()> {
    let token_file = file.with_file_name("token");
    if let Some(existing) = [file, &token_file].into_iter().find(|file| file.exists()) {
        bail!("{} exists already; move it away, or pass another --config", existing.display());
    }
    let url = match &options.url {
        Some(url) => url.clone(),
        None => Some(ask("Synapse's URL [http://127.0.0.1:8008]:", "--url")?)
            .filter(|url| !url.is_empty())
            .unwrap_or("http://127.0.0.1:8008".into()),
    };
    config::origin(&url, Path::new("")).map_err(|problem| anyhow!("the URL {problem}"))?;
    config::address(&options.listen, Path::new("")).map_err(|problem| anyhow!("--listen {problem}"))?;
    let homeserver =
        Homeserver::alone(config::parse(file, &settings(&url, "admin_token = \"none\"", &options.listen))?);
    homeserver
        .check_reachable()
        .await
        .map_err(|error| anyhow!("{error}; check the URL, and that Synapse is running"))?;

    // Made before the account, so that its token cannot be lost to a folder that takes no files.
    if let Some(folder) = file.parent() {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }
    let mut private = create(&token_file, 0o600)?;
    let token = service_token(&homeserver, &options)
        .await
        .inspect_err(|_| drop(std::fs::remove_file(&token_file)))?;
    writeln!(private, "{token}")?;
    create(file, 0o644)?
        .write_all(settings(&url, "admin_token_file = \"token\"", &options.listen).as_bytes())?;

    let service = Credentials::bearer(&token);
    let account = homeserver.authenticate(&service).await?;
    homeserver.lift_rate_limit(Actor::Caller(&service), account.user()).await?;
    output::line(&format!(
        "The service account is {}. Wrote {} and {}.",
        account.user(),
        file.display(),
        token_file.display()
    ));
    output::line(&format!("Start it with: astrocyte --config {}", file.display()));
    output::line(&format!(
        "Then send Synapse's traffic to {}, and test it with: astrocyte doctor --config {}",
        options.listen,
        file.display()
    ));
    Ok(())
}

async fn service_token(homeserver: &Homeserver, options: &Options) -> Result<String> {
    if let Some(file) = &options.service_token_file {
        let token = read_secret(file)?.trim().to_owned();
        require_admin(homeserver, &Credentials::bearer(&token)).await?;
        return Ok(token);
    }
    let user = match (&options.admin_user, &options.admin_token_file) {
        (_, Some(_)) => String::new(),
        (Some(user), _) => user.clone(),
        _ => ask(
            "An admin's user name (leave it empty to give a token):",
            "--admin-user or --admin-token-file",
        )?,
    };
    if user.is_empty() {
        let token = options
            .admin_token_file
            .as_deref()
            .map_or_else(|| ask_secret("An admin's access token:", "--admin-token-file"), read_secret)?;
        return create_account(homeserver, &Credentials::bearer(token.trim()), &options.service_user).await;
    }
    let password = options
        .admin_password_file
        .as_deref()
        .map_or_else(|| ask_secret("That admin's password:", "--admin-password-file"), read_secret)?;
    let login = homeserver.log_in(&user, &password).await;
    let admin = Credentials::bearer(&login.map_err(|error| {
        anyhow!("cannot log in as {user} ({}); check the name and the password", cause(&error))
    })?);
    let token = create_account(homeserver, &admin, &options.service_user).await;
    let _ = homeserver.log_out(&admin).await;
    token
}

fn cause(error: &crate::matrix::Error) -> String {
    error.refusal().map_or_else(|| error.to_string(), ToString::to_string)
}

/// The admin's server name.
async fn require_admin(homeserver: &Homeserver, credentials: &Credentials) -> Result<String> {
    let admin = homeserver.require_admin(credentials).await;
    let admin = admin.map_err(|error| {
        anyhow!("that is not an admin's login ({error}); `register_new_matrix_user --admin` makes one")
    })?;
    Ok(admin.user_id.server_name().to_string())
}

async fn create_account(homeserver: &Homeserver, admin: &Credentials, localpart: &str) -> Result<String> {
    let user = format!("@{localpart}:{}", require_admin(homeserver, admin).await?);
    // The call below would make an existing account an admin, and change its password.
    if homeserver.account(Actor::Caller(admin), &user).await?.is_some() {
        bail!(
            "{user} exists already; pick another name with --service-user, or pass its token with --service-token-file"
        );
    }
    let mut random = [0; 32];
    aws_lc_rs::rand::fill(&mut random).map_err(|_| anyhow!("the system gives no random numbers"))?;
    // Used once and forgotten. The ending satisfies any password policy.
    let password = format!("{}{}aA1!", digest([&random[..16]]), digest([&random[16..]]));
    let token = async {
        homeserver.create_admin(Actor::Caller(admin), &user, DISPLAY_NAME, &password).await?;
        crate::homeserver::patiently(|| homeserver.log_in(&user, &password)).await
    };
    token.await.map_err(|error| anyhow!("cannot set up {user} ({}); without password logins, make the account yourself and pass --service-token-file", cause(&error)))
}
