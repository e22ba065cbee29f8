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
pub fn load(file: &Path) -> anyhow::Result<Config> {
    let unreadable = |problem| {
        anyhow::anyhow!(
            "{problem}{}",
            if file.exists() { "" } else { "; pass --config FILE, or run `astrocyte init`" }
        )
    };
    parse(file, &text::read(file).map_err(unreadable)?)
}

/// As `load`, with the file's text given.
pub fn parse(file: &Path, source: &str) -> anyhow::Result<Config> {
    examine(file, source, &Findings::default()).map_err(anyhow::Error::msg)
}

pub(super) fn examine(file: &Path, source: &str, findings: &Findings) -> Result<Config, String> {
    let (table, errors) = DeTable::parse_recoverable(source);
    let base = file.parent().unwrap_or(Path::new(""));
    let config = read(&Section::root(findings, table.get_ref()), base);
    findings.name_unknown_keys();

    let line = |offset| text::line_at(source.as_bytes(), offset);
    let syntax = errors.iter().map(|error| {
        let number = line(error.span().map_or(0, |span| span.start));
        (number, syntax_problem(error.message(), source.lines().nth(number - 1).unwrap_or_default()))
    });
    let mut problems: Vec<_> = syntax.collect();
    problems.dedup_by_key(|(line, _)| *line);
    // What was salvaged from a broken line would only add noise.
    let broken: Vec<_> = problems.iter().map(|(line, _)| *line).collect();
    let found = findings.problems.take().into_iter().map(|(offset, message)| (line(offset), message));
    problems.extend(found.filter(|(line, _)| !broken.contains(line)));
    problems.sort_by_key(|(line, _)| *line);

    let lines: Vec<_> =
        problems.iter().map(|(line, message)| format!("{}:{line}: {message}", file.display())).collect();
    config.filter(|_| lines.is_empty()).ok_or_else(|| lines.join("\n"))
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

fn read(root: &Section, base: &Path) -> Option<Config> {
    if !root.has("homeserver") {
        root.problem("homeserver", "is missing; add [homeserver] with url and admin_token_file");
    }
    let homeserver = homeserver(&root.section("homeserver"), base);
    let internal =
        root.section("internal").required("address", "127.0.0.1:9090", |text| values::address(text, base));

    let taken = std::cell::RefCell::new(Vec::from_iter(internal.clone()));
    let listen = root.each("listen", |section| {
        let listen = listen(section, base)?;
        if taken.borrow().contains(&listen.address) {
            section.problem("address", "is used twice; give each listener its own");
        }
        taken.borrow_mut().push(listen.address.clone());
        Some(Arc::new(listen))
    });
    if listen.is_empty() && root.is_absent_or_empty("listen") {
        root.problem("listen", "is missing; add [[listen]] with address = \"127.0.0.1:8080\"");
    }

    let store = secret(&root.section("store"), ["url", "url_file", "url_env"], base, |text| {
        values::store(text, base)
    });
    let log = log(&root.section("log"));
    let limits = limits(&root.section("limits"));
    let notices = notices(&root.section("notices"));
    let blocking = blocking(&root.section("blocking"));
    let suppression = suppression(&root.section("suppression"), root.has("internal"));
    let reports = reports(&root.section("reports"));
    let store = store.unwrap_or_else(|| StoreLocation::Sqlite(base.join("astrocyte.db")));
    Some(Config {
        homeserver: homeserver?,
        listen,
        internal,
        store,
        log,
        limits,
        notices,
        blocking,
        suppression,
        reports,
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
        section.problem(second, &format!("keep only one of {inline}, {file} and {variable}"));
    }
    let from_variable = |name: &str| {
        let value = std::env::var(name)
            .map_err(|_| format!("the environment variable {name:?} is not set; export it"))?;
        parse(value.trim())
    };
    let from_file = section.text(file, |path| parse(text::read(&base.join(path))?.trim()));
    section.text(inline, &parse).or(from_file).or(section.text(variable, from_variable))
}

fn homeserver(section: &Section, base: &Path) -> Option<Homeserver> {
    let url = section.required("url", "http://127.0.0.1:8008", |text| values::origin(text, base));
    let admin_url = section.text("admin_url", |text| values::origin(text, base));
    let keys = ["admin_token", "admin_token_file", "admin_token_env"];
    if section.is_present() && !keys.into_iter().any(|key| section.has(key)) {
        section.problem(
            "admin_token_file",
            "is missing; name a file that holds an admin's access token, or run `astrocyte init`",
        );
    }
    let admin_token = secret(section, keys, base, values::token);
    let authorities = section.text("ca_file", |path| tls::certificates(&base.join(path))).unwrap_or_default();
    let public_url = section.text("public_url", values::web_origin);
    Some(Homeserver {
        admin_url: admin_url.or(url.clone())?,
        url: url?,
        admin_token: admin_token?,
        authorities,
        public_url,
    })
}

fn listen(section: &Section, base: &Path) -> Option<Listen> {
    let address = section.required("address", "127.0.0.1:8080", |text| values::address(text, base));
    let files = section.section("tls");
    let cert_file = files.required("cert_file", "cert.pem", |path| Ok(base.join(path)));
    let key_file = files.required("key_file", "key.pem", |path| Ok(base.join(path)));
    let tls = cert_file.zip(key_file).and_then(|(cert_file, key_file)| {
        let server =
            tls::server(&cert_file, &key_file).map_err(|error| section.problem("tls", &error)).ok()?;
        Some(Tls { cert_file, server })
    });
    let trusted_proxies = match section.has("trusted_proxies") {
        true => section.list("trusted_proxies", values::network),
        false => ["127.0.0.0/8", "::1"].into_iter().flat_map(values::network).collect(),
    };
    let synapse_admin = section.flag("synapse_admin", true);
    let socket_mode = section.text("socket_mode", values::socket_mode).unwrap_or(0o660);
    Some(Listen { address: address?, tls, trusted_proxies, synapse_admin, socket_mode })
}

fn log(section: &Section) -> Log {
    let levels =
        [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
    Log {
        json: section.choice("format", false, &[("text", false), ("json", true)]),
        level: section.choice("level", Level::INFO, &levels),
        access: section.flag("access", false),
    }
}

fn limits(section: &Section) -> Limits {
    let mebibytes = |key, default| section.number(key, default, 1..=65_536).saturating_mul(1 << 20);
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

fn notices(section: &Section) -> Notices {
    Notices {
        senders: section.list("senders", values::user),
        appeals: section.flag("appeals", false),
        encrypt: section.flag("encrypt", true),
        refuse_media: section.flag("refuse_media", false),
        messages_per_minute: section.number("messages_per_minute", 20, 1..=10_000),
        refuse_federated_invites: section.flag("refuse_federated_invites", false),
        leave_rules_everywhere: section.flag("leave_rules_everywhere", false),
        stable_names: section.flag("stable_names", false),
    }
}

fn blocking(section: &Section) -> Blocking {
    Blocking {
        answer_not_found: section.flag("answer_not_found", false),
        drop_power_levels: section.flag("drop_power_levels", false),
        stable_names: section.flag("stable_names", false),
    }
}

fn suppression(section: &Section, has_internal: bool) -> Suppression {
    let limit = |key, default, most| Some(section.number(key, default, 0..=most)).filter(|limit| *limit > 0);
    let relay = section.section("push_relay");
    let relay_url = relay.required("url", "http://127.0.0.1:9090", values::web_origin);
    let allow_networks = relay.list("allow_networks", values::network);
    if relay.is_present() && !has_internal {
        section.problem(
            "push_relay",
            "is served on the internal listener; add [internal] with address = \"127.0.0.1:9090\"",
        );
    }
    Suppression {
        mode: section.choice(
            "mode",
            Mode::Enforce,
            &[("enforce", Mode::Enforce), ("observe", Mode::Observe), ("off", Mode::Off)],
        ),
        max_delay: Duration::from_millis(section.number("max_delay_ms", 200, 10..=30_000) as u64),
        max_mentions: limit("max_mentions", 20, 10_000),
        max_mentions_per_minute: limit("max_mentions_per_minute", 60, 500),
        max_repeats_per_minute: limit("max_repeats_per_minute", 5, 500),
        max_room_events_per_minute: limit("max_room_events_per_minute", 0, 10_000),
        listed_senders: section.list("listed_senders", values::user_glob),
        listed_servers: section.list("listed_servers", values::server_glob),
        trusted_senders: section.list("trusted_senders", values::user_glob),
        never_suppress_for: section.list("never_suppress_for", values::user),
        spare_moderators: section.flag("spare_moderators", true),
        allow_one_per_minute: section.flag("allow_one_per_minute", false),
        stable_names: section.flag("stable_names", false),
        push_relay: relay_url.map(|url| PushRelay { url, allow_networks }),
    }
}

fn reports(section: &Section) -> Reports {
    Reports {
        moderators: section.list("moderators", values::user),
        room_moderators: section.flag("room_moderators", false),
        rooms_per_hour: section.number("rooms_per_hour", 20, 1..=10_000),
        hide_suspicious: section.flag("hide_suspicious", false),
        allow_networks: section.list("allow_networks", values::network),
        support_page: section.text("support_page", values::web_url),
        contacts: section.each("contacts", contact),
        stable_names: section.flag("stable_names", false),
    }
}

fn contact(section: &Section) -> Option<Contact> {
    let role = section.required("role", "m.role.admin", |text| Ok(text.to_owned()));
    let matrix_id = section.text("matrix_id", values::user);
    let email_address = section.text("email_address", |text| Ok(text.to_owned()));
    if section.is_present() && !section.has("matrix_id") && !section.has("email_address") {
        section.problem("matrix_id", "is missing; a contact needs matrix_id or email_address");
    }
    Some(Contact { role: role?, matrix_id, email_address })
}
