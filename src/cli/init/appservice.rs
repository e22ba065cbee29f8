//! `astrocyte init --appservice`: writes the registration of an application service for all local
//! users and its token, and names the token in the configuration. Each step can be repeated.

use std::{
    fs::{self, File, Metadata, Permissions},
    io::Write,
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail};

use super::files::exists;
use crate::{
    app,
    cli::output,
    config::{self, text},
};

const TOKEN_FILE: &str = "as-token";
const REGISTRATION_FILE: &str = "appservice.yaml";

fn random_token() -> Result<String> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| anyhow!("the system gives no random numbers"))?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

/// With no `url`, Synapse sends it nothing. Its own user must not be the service account, since
/// Synapse lets no such user sync.
fn registration(token: &str) -> Result<String> {
    let (as_token, hs_token) = (serde_json::Value::from(token), random_token()?);
    Ok(format!(
        r#"# Lets Astrocyte act for local users. Whoever has the as_token can act as any of them.
id: astrocyte
url: null
as_token: {as_token}
hs_token: "{hs_token}"
sender_localpart: _astrocyte_appservice
rate_limited: false
namespaces:
  users:
    - regex: "@.*"
      exclusive: false
"#
    ))
}

/// Writes a file whole or not at all, with the owner of the file that `model` describes.
fn write(path: &Path, bytes: &[u8], mode: u32, model: &Metadata) -> Result<()> {
    let draft = path.with_added_extension("appservice-draft");
    let steps = || {
        let _ = fs::remove_file(&draft);
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        fchown(&file, Some(model.uid()), Some(model.gid()))?;
        file.set_permissions(Permissions::from_mode(mode))?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    steps()
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The file's text with `line` after the heading `[homeserver]`, and every other byte as it was.
fn with_line(source: &str, line: &str) -> Option<String> {
    let is_heading = |text: &str| {
        let code = text.split('#').next().unwrap_or_default();
        code.replace([' ', '\t', '\r', '\n', '\u{feff}'], "") == "[homeserver]"
    };
    let mut lines: Vec<_> = source.split_inclusive('\n').collect();
    let heading = lines.iter().position(|text| is_heading(text))?;
    let end = if lines[heading].ends_with("\r\n") {
        "\r\n"
    } else {
        "\n"
    };
    lines.splice(heading + 1..heading + 1, [line, end]);
    Some(lines.concat())
}

/// Adds a line to `[homeserver]`, unless the file is not laid out for that or cannot be replaced.
fn add_setting(file: &Path, line: &str) -> Option<()> {
    let changed = with_line(&fs::read_to_string(file).ok()?, line)?;
    let decoded = text::decode(changed.as_bytes()).ok()?;
    let config = config::parse(file, &decoded, &app::settings_readers()).ok()?;
    config.homeserver.appservice_token?;
    let (target, earlier) = (fs::canonicalize(file).ok()?, fs::metadata(file).ok()?);
    write(&target, changed.as_bytes(), earlier.mode(), &earlier).ok()
}

/// The file that a key of `[homeserver]` names. The configuration may be invalid for lack of it.
fn named_file(file: &Path, key: &str) -> Option<PathBuf> {
    let settings: toml::Table = text::read(file).ok()?.parse().ok()?;
    let name = settings.get("homeserver")?.get(key)?.as_str()?;
    Some(file.parent()?.join(name))
}

/// Adds the application service to the installation whose configuration is `file`.
pub fn add(file: &Path) -> Result<()> {
    let named = named_file(file, "appservice_token_file");
    let is_named = named.is_some();
    let token_path = named.unwrap_or_else(|| file.with_file_name(TOKEN_FILE));
    let configured = if is_named && !exists(&token_path) {
        None
    } else {
        app::load_config(file)?.homeserver.appservice_token
    };
    let token = match &configured {
        Some(token) => token.clone(),
        None if exists(&token_path) => {
            let read = text::read(&token_path).and_then(|text| config::token(text.trim()));
            read.map_err(|problem| anyhow!("{}: {problem}; move it away", token_path.display()))?
        }
        None => random_token()?,
    };
    let path = std::path::absolute(file.with_file_name(REGISTRATION_FILE))?;
    if exists(&path) && !text::read(&path).is_ok_and(|text| text.contains(&token)) {
        bail!(
            "{} exists already, with another token; move it away",
            path.display()
        );
    }

    // The server may run as another user, who can read the service account's token.
    let model = fs::metadata(
        named_file(file, "admin_token_file")
            .as_deref()
            .unwrap_or(file),
    )?;
    if configured.is_none() && !exists(&token_path) {
        write(
            &token_path,
            format!("{token}\n").as_bytes(),
            model.mode() & 0o640,
            &model,
        )?;
    }
    if !exists(&path) {
        write(&path, registration(&token)?.as_bytes(), 0o600, &model)?;
    }
    let line = format!("appservice_token_file = \"{TOKEN_FILE}\"");
    if !is_named && configured.is_none() && add_setting(file, &line).is_none() {
        let file = file.display();
        output::line(&format!(
            "{file} cannot be changed from here. Add this to its [homeserver]:"
        ));
        output::line(&format!("    {line}"));
    }

    let quoted = serde_json::Value::from(path.to_string_lossy());
    output::line(
        "The application service is registered by this line in Synapse's homeserver.yaml:",
    );
    output::line(&format!("    app_service_config_files: [{quoted}]"));
    output::line(
        "If that key is there already, add the file to its list. Synapse must be able to read the",
    );
    output::line(
        "file, so give it a copy if need be, and let nobody else read that. Then restart Synapse with",
    );
    output::line("its workers, and reload the sidecar if it runs.");
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn only_the_line_is_added(
            before in r"\u{feff}?(# \[homeserver\]\n|\[log\]\r\n|\n){0,3}",
            heading in r" ?\[ ?homeserver\t?\]( # é)?\r?\n",
            after in r"(url = 'a'\r?\n|\[homeserver\]){0,2}",
        ) {
            let end = if heading.contains('\r') { "\r\n" } else { "\n" };
            let changed = with_line(&format!("{before}{heading}{after}"), "new = 1");
            prop_assert_eq!(changed, Some(format!("{before}{heading}new = 1{end}{after}")));
            prop_assert_eq!(with_line(&before, "new = 1"), None);
        }
    }
}
