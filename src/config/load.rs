//! The keys of the file, their defaults and their ranges.

use std::{path::Path, time::Duration};

use toml::de::DeTable;
use tracing::Level;

use super::{
    reader::{Findings, Section},
    *,
};
use crate::wire::tls;

/// Reads a file and everything that it names. The error has a line for each problem.
pub fn load(file: &Path, features: &[SettingsReader]) -> anyhow::Result<Config> {
    let unreadable = |problem| {
        anyhow::anyhow!(
            "{problem}{}",
            if file.exists() {
                ""
            } else {
                "; pass --config FILE, or run `astrocyte init`"
            }
        )
    };
    parse(file, &text::read(file).map_err(unreadable)?, features)
}

/// As `load`, with the file's text given.
pub fn parse(file: &Path, source: &str, features: &[SettingsReader]) -> anyhow::Result<Config> {
    examine(file, source, features, &Findings::default()).map_err(anyhow::Error::msg)
}

/// Reads the settings, or gives a line for each problem. `findings` also gets every known key.
pub(super) fn examine(
    file: &Path,
    source: &str,
    features: &[SettingsReader],
    findings: &Findings,
) -> Result<Config, String> {
    let (table, errors) = DeTable::parse_recoverable(source);
    let base = file.parent().unwrap_or(Path::new(""));
    let config = read(&Section::root(findings, table.get_ref()), base, features);
    findings.name_unknown_keys();

    let line = |offset| text::line_at(source.as_bytes(), offset);
    let syntax = errors.iter().map(|error| {
        let number = line(error.span().map_or(0, |span| span.start));
        (
            number,
            syntax_problem(
                error.message(),
                source.lines().nth(number - 1).unwrap_or_default(),
            ),
        )
    });
    let mut problems: Vec<_> = syntax.collect();
    problems.dedup_by_key(|(line, _)| *line);
    // What was salvaged from a broken line would only add noise.
    let broken: Vec<_> = problems.iter().map(|(line, _)| *line).collect();
    let found = findings
        .problems
        .take()
        .into_iter()
        .map(|(offset, message)| (line(offset), message));
    problems.extend(found.filter(|(line, _)| !broken.contains(line)));
    problems.sort_by_key(|(line, _)| *line);

    let lines: Vec<_> = problems
        .iter()
        .map(|(line, message)| format!("{}:{line}: {message}", file.display()))
        .collect();
    config
        .filter(|_| lines.is_empty())
        .ok_or_else(|| lines.join("\n"))
}

fn syntax_problem(message: &str, line: &str) -> String {
    let code = line.split('#').next().unwrap_or_default();
    let fix = if code.contains(['“', '”', '‘', '’', '„']) {
        "replace the typographic quotes with plain \""
    } else if code.contains(['\u{a0}', '\u{200b}', '\u{feff}', '\u{202f}', '\u{3000}']) {
        "the line holds a non-breaking or invisible space; type it again"
    } else if message.contains("duplicate") {
        "keep only one of them"
    } else {
        "write key = \"text\", key = 1, key = true or key = [\"a\", \"b\"]"
    };
    format!("not valid TOML ({message}); {fix}")
}

fn read(root: &Section, base: &Path, readers: &[SettingsReader]) -> Option<Config> {
    if !root.has("homeserver") {
        root.problem(
            "homeserver",
            "is missing; add [homeserver] with url and admin_token_file",
        );
    }
    let homeserver = homeserver(&root.section("homeserver"), base);
    let mas = mas(&root.section("mas"), base);
    let internal = root
        .section("internal")
        .required("address", "127.0.0.1:9090", |text| {
            values::address(text, base)
        });

    let taken = std::cell::RefCell::new(Vec::from_iter(internal.clone()));
    let claim_address = |section: &Section, listen: Listen| {
        if taken.borrow().contains(&listen.address) {
            section.problem("address", "is used twice; give each listener its own");
        }
        taken.borrow_mut().push(listen.address.clone());
        Arc::new(listen)
    };
    let listen = root.each("listen", |section| {
        let synapse_admin = section.flag("synapse_admin", true);
        let listen = Listen {
            synapse_admin,
            ..listener(section, "127.0.0.1:8080", base)?
        };
        Some(claim_address(section, listen))
    });
    let console = {
        let section = root.section("console");
        listener(&section, "127.0.0.1:8090", base).map(|listen| claim_address(&section, listen))
    };
    if listen.is_empty() && root.is_absent_or_empty("listen") {
        root.problem(
            "listen",
            "is missing; add [[listen]] with address = \"127.0.0.1:8080\"",
        );
    }

    let store = secret(
        &root.section("store"),
        ["url", "url_file", "url_env"],
        base,
        |text| values::store(text, base),
    );
    let log = log(&root.section("log"));
    let limits = limits(&root.section("limits"));
    let mut features = FeatureSettings::default();
    for read_settings in readers {
        read_settings(root, &mut features);
    }
    let store = store.unwrap_or_else(|| StoreLocation::Sqlite(base.join("astrocyte.db")));
    Some(Config {
        homeserver: homeserver?,
        mas,
        listen,
        internal,
        console,
        store,
        log,
        limits,
        features,
    })
}

/// A value that stands in the file, in another file or in an environment variable.
fn secret<T>(
    section: &Section,
    keys: [&'static str; 3],
    base: &Path,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Option<T> {
    let [inline, file, variable] = keys;
    if let Some(second) = keys.into_iter().filter(|key| section.has(key)).nth(1) {
        section.problem(
            second,
            &format!("keep only one of {inline}, {file} and {variable}"),
        );
    }
    let from_variable = |name: &str| {
        let value = std::env::var(name)
            .map_err(|_| format!("the environment variable {name:?} is not set; export it"))?;
        parse(value.trim())
    };
    let from_file = section.text(file, |path| parse(text::read(&base.join(path))?.trim()));
    section
        .text(inline, &parse)
        .or(from_file)
        .or(section.text(variable, from_variable))
}

fn homeserver(section: &Section, base: &Path) -> Option<Homeserver> {
    let url = section.required("url", "http://127.0.0.1:8008", |text| {
        values::origin(text, base)
    });
    let admin_url = section.text("admin_url", |text| values::origin(text, base));
    let keys = ["admin_token", "admin_token_file", "admin_token_env"];
    if section.is_present() && !keys.into_iter().any(|key| section.has(key)) {
        section.problem(
            "admin_token_file",
            "is missing; name a file that holds an admin's access token, or run `astrocyte init`",
        );
    }
    let admin_token = secret(section, keys, base, values::token);
    let keys = [
        "appservice_token",
        "appservice_token_file",
        "appservice_token_env",
    ];
    let appservice_token = secret(section, keys, base, values::token);
    if appservice_token.is_some() && appservice_token == admin_token {
        section.problem(
            "appservice_token_file",
            "holds the admin's token; `astrocyte init --appservice` writes the right one",
        );
    }
    let authorities = section
        .text("ca_file", |path| tls::certificates(&base.join(path)))
        .unwrap_or_default();
    let public_url = section.text("public_url", values::web_origin);
    let source_addresses = section.list("source_addresses", values::ip_address);
    Some(Homeserver {
        admin_url: admin_url.or(url.clone())?,
        url: url?,
        admin_token: admin_token?,
        appservice_token,
        authorities,
        public_url,
        source_addresses,
    })
}

fn mas(section: &Section, base: &Path) -> Mas {
    let admin_url = section.text("admin_url", |text| values::origin(text, base));
    let client_id = section.text("client_id", values::word);
    let secret_keys = ["client_secret", "client_secret_file", "client_secret_env"];
    let client_secret = secret(section, secret_keys, base, values::word);
    let has_secret = secret_keys.into_iter().any(|key| section.has(key));
    let parts = [
        ("admin_url", section.has("admin_url")),
        ("client_id", section.has("client_id")),
        ("client_secret_file", has_secret),
    ];
    for (key, is_present) in parts {
        if !is_present && parts.iter().any(|(_, is_present)| *is_present) {
            let fix = "is missing; the admin API needs admin_url, client_id and client_secret_file";
            section.problem(key, fix);
        }
    }
    let admin_api = || {
        Some(MasAdminApi {
            url: admin_url?,
            client_id: client_id?,
            client_secret: client_secret?,
        })
    };
    Mas {
        url: section.text("url", |text| values::origin(text, base)),
        admin_api: admin_api(),
        console_client_id: section.text("console_client_id", values::word),
    }
}

/// Reads the keys that `[[listen]]` and `[console]` share. `example` is an address for messages.
fn listener(section: &Section, example: &'static str, base: &Path) -> Option<Listen> {
    let address = section.required("address", example, |text| values::address(text, base));
    let files = section.section("tls");
    let cert_file = files.required("cert_file", "cert.pem", |path| Ok(base.join(path)));
    let key_file = files.required("key_file", "key.pem", |path| Ok(base.join(path)));
    let tls = cert_file.zip(key_file).and_then(|(cert_file, key_file)| {
        let server = tls::server(&cert_file, &key_file)
            .map_err(|error| section.problem("tls", &error))
            .ok()?;
        Some(Tls { cert_file, server })
    });
    let trusted_proxies = match section.has("trusted_proxies") {
        true => section.list("trusted_proxies", values::network),
        false => ["127.0.0.0/8", "::1"]
            .into_iter()
            .flat_map(values::network)
            .collect(),
    };
    let socket_mode = section
        .text("socket_mode", values::socket_mode)
        .unwrap_or(0o660);
    Some(Listen {
        address: address?,
        tls,
        trusted_proxies,
        synapse_admin: true,
        socket_mode,
    })
}

fn log(section: &Section) -> Log {
    let levels = [
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("info", Level::INFO),
        ("debug", Level::DEBUG),
    ];
    Log {
        json: section.choice("format", false, &[("text", false), ("json", true)]),
        level: section.choice("level", Level::INFO, &levels),
        access: section.flag("access", false),
    }
}

fn limits(section: &Section) -> Limits {
    let mebibytes = |key, default| {
        section
            .number(key, default, 1..=65_536)
            .saturating_mul(1 << 20)
    };
    let seconds = |key, default| Duration::from_secs(section.number(key, default, 1..=3600) as u64);
    Limits {
        connections: section.number("connections", 100_000, 1..=10_000_000),
        header_bytes: section.number("header_kib", 64, 8..=256) << 10,
        header_timeout: seconds("header_seconds", 75),
        body_timeout: seconds("body_seconds", 60),
        request_bytes: mebibytes("request_mib", 16),
        buffered_request_bytes: mebibytes("buffered_requests_mib", 256),
        reply_bytes: mebibytes("reply_mib", 256),
        buffered_reply_bytes: mebibytes("buffered_replies_mib", 1024),
        shutdown_timeout: seconds("shutdown_seconds", 10),
    }
}
