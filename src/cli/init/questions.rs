//! What `init` needs to know, from its flags or else from the operator. Nothing here changes anything.

use std::{io::IsTerminal, path::Path};

use anyhow::{Result, anyhow, bail};

use super::Options;
use crate::{
    cli::output::{ask, ask_secret, note},
    config::{self, text},
};

const DEFAULT_URL: &str = "http://127.0.0.1:8008";

/// How `init` gets an admin's rights.
pub enum Access {
    Login {
        user: String,
        password: String,
    },
    AdminToken(String),
    /// The token of a service account that the operator made.
    ServiceToken(String),
}

/// Where Synapse listens.
pub fn url(options: &Options) -> Result<String> {
    let mut url = match &options.url {
        Some(url) => url.clone(),
        None => ask(&format!("Synapse's URL [{DEFAULT_URL}]:"), "--url")?,
    };
    if url.is_empty() && options.url.is_none() {
        url = DEFAULT_URL.into();
    }
    config::origin(&url, Path::new("")).map_err(|problem| anyhow!("the URL {problem}"))?;
    Ok(url)
}

fn read_secret(file: &Path) -> Result<String> {
    Ok(text::read(file)
        .map_err(|problem| anyhow!(problem))?
        .trim_end_matches('\n')
        .to_owned())
}

fn token(text: &str) -> Result<String> {
    config::token(text.trim())
        .map_err(|_| anyhow!("that is not an access token; give one alone, on one line"))
}

/// An admin's login or token.
pub fn access(options: &Options) -> Result<Access> {
    if let Some(file) = &options.service_token_file {
        return Ok(Access::ServiceToken(token(&read_secret(file)?)?));
    }
    if let Some(file) = &options.admin_token_file {
        return Ok(Access::AdminToken(token(&read_secret(file)?)?));
    }
    let user = match &options.admin_user {
        Some(user) => user.clone(),
        None => ask(
            "An admin's user name (leave it empty to give a token):",
            "--admin-user or --admin-token-file",
        )?,
    };
    if user.is_empty() {
        return Ok(Access::AdminToken(token(&ask_secret(
            "An admin's access token:",
            "--admin-token-file",
        )?)?));
    }
    let password = match &options.admin_password_file {
        Some(file) => read_secret(file)?,
        None => ask_secret("That admin's password:", "--admin-password-file")?,
    };
    Ok(Access::Login { user, password })
}

/// The service account's token, where Matrix Authentication Service alone can make the two.
pub fn token_from_mas(options: &Options) -> Result<Access> {
    if options.service_token_file.is_some() {
        return access(options);
    }
    let name = &options.service_user;
    note(
        "This Synapse uses Matrix Authentication Service. Make the service account and its token there:",
    );
    note(&format!("    mas-cli manage register-user --yes {name}"));
    note(&format!(
        "    mas-cli manage issue-compatibility-token {name} --yes-i-want-to-grant-synapse-admin-privileges"
    ));
    if options.names_account() {
        bail!(
            "an admin's login cannot make an account here; pass that token with --service-token-file"
        );
    }
    let answer = ask_secret("That token:", "--service-token-file")?;
    Ok(Access::ServiceToken(token(&answer)?))
}

/// Where clients reach the server. A script that names its admin by a flag is not asked. The
/// question comes last and can go unanswered, for a script that feeds in the other answers.
pub fn public_url(options: &Options) -> Result<Option<String>> {
    let is_scripted =
        options.names_account() || options.url.is_some() && !std::io::stdin().is_terminal();
    let url = match &options.public_url {
        Some(url) => url.clone(),
        None if is_scripted => String::new(),
        None => {
            let question = "The public URL that clients use, as in https://matrix.example.org (or leave it empty):";
            ask(question, "--public-url").unwrap_or_default()
        }
    };
    if url.is_empty() {
        return Ok(None);
    }
    config::web_origin(&url).map_err(|problem| anyhow!("the public URL {problem}"))?;
    Ok(Some(url))
}
