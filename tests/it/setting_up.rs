//! `init`, `check`, `doctor` and completions.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use crate::harness::*;

fn astrocyte(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.current_dir(folder).args(arguments).env_remove("ASTROCYTE_CONFIG");
    command
}

#[test]
fn init_sets_up_a_service_account_with_prompts_or_without() {
    let (synapse, admin) = (&home().synapse, &home().admin);
    let secrets = folder("secrets");
    let [token_file, password_file] =
        [("token", admin.token.as_str()), ("password", PASSWORD)].map(|(name, secret)| {
            fs::write(secrets.join(name), format!("{secret}\r\n")).unwrap();
            secrets.join(name).to_str().unwrap().to_owned()
        });
    for (flags, answers) in [
        (vec![], format!("{}/\n{}\n{PASSWORD}\n", synapse.url, admin.localpart())),
        (vec![], format!("{}\n\n{}\n", synapse.url, admin.token)),
        (vec!["--url", &synapse.url, "--admin-token-file", &token_file], String::new()),
        (
            vec!["--url", &synapse.url, "--admin-user", &admin.id, "--admin-password-file", &password_file],
            String::new(),
        ),
    ] {
        let (place, name) = (folder("init"), unique("safety"));
        let init = || feed(astrocyte(&place, &["init", "--service-user", &name]).args(&flags), &answers);
        let output = init();
        let token = fs::read_to_string(place.join("token")).unwrap();
        assert!(output.status.success() && !printed(&output).contains(token.trim()), "{}", printed(&output));
        assert_eq!(fs::metadata(place.join("token")).unwrap().permissions().mode() & 0o777, 0o600);
        let service = format!("@{name}:{}", synapse.name);
        assert_eq!(
            synapse.admin_get(&format!("v1/users/{service}/override_ratelimit")).ok()["messages_per_second"],
            0
        );
        let findings = succeed(&mut astrocyte(&place, &["doctor"]));
        assert!(
            findings.contains(&format!("{service} is a server admin")) && !findings.contains("fix:"),
            "{findings}"
        );
        assert!(printed(&init()).contains("exists already"));
        assert_eq!(fs::read_to_string(place.join("token")).unwrap(), token);
    }
}

#[test]
fn init_that_cannot_finish_says_why_and_leaves_nothing() {
    let (url, admin, user) = (&home().synapse.url, &home().admin, home().user());
    for (answers, name, cause) in [
        (format!("http://127.0.0.1:{}\n", port()), "a", "that Synapse is running"),
        ("127.0.0.1:8008\n".into(), "a", "http://"),
        (format!("{url}\n{}\nwrong\n", admin.id), "a", "check the name and the password"),
        (format!("{url}\n{}\n{PASSWORD}\n", user.id), "a", "not an admin's login"),
        (format!("{url}\n\n{}\n", admin.token), user.localpart(), "--service-user"),
        (format!("{url}\n"), "a", "pass --admin-user"),
    ] {
        let place = folder("init");
        let output = feed(&mut astrocyte(&place, &["init", "--service-user", name]), &answers);
        assert!(output.status.code() == Some(1) && printed(&output).contains(cause), "{}", printed(&output));
        assert_eq!(fs::read_dir(place).unwrap().count(), 0);
    }
    assert!(!home().synapse.account_is(&user, "admin"));
}

#[test]
fn check_shows_every_error_at_once_with_its_line_and_its_fix() {
    let place = folder("check");
    let lines = [
        ("[homeserver]", ""),
        ("url = 'localhost:8008'", "`homeserver.url`: must be a URL that starts with http://"),
        ("admin_token_file = 'missing'", "`homeserver.admin_token_file`: cannot read missing"),
        ("[[listen]]", "`listen.address`: is missing; add address = "),
        ("adress = '127.0.0.1:80'", "`listen.adress` is not a setting; did you mean `listen.address`?"),
        ("[notices]", ""),
        ("senders = ['@ok:x', 'safety']", "`notices.senders`: \"safety\" is not a user ID; write it as"),
        ("appeals = 'yes'", "`notices.appeals`: must be true or false"),
        (
            "max_mentions = 5",
            "`notices.max_mentions` is not a setting; did you mean `suppression.max_mentions`?",
        ),
        ("encrypt = “no”", "not valid TOML"),
        ("[supression]", "`supression` is not a setting; did you mean `suppression`?"),
        ("[store]", ""),
        ("url = 'mysql://user:secret@host/db'", "`store.url`: must be \"postgres://"),
        ("[limits]", ""),
        ("connections = -1", "`limits.connections`: must be a whole number from 1 to"),
    ];
    fs::write(place.join("astrocyte.toml"), lines.map(|(line, _)| line).join("\n")).unwrap();
    let expected: Vec<_> = (1..)
        .zip(lines)
        .filter(|(_, (_, problem))| !problem.is_empty())
        .map(|(number, (_, problem))| format!("error: astrocyte.toml:{number}: {problem}"))
        .collect();
    for arguments in [&["check"][..], &[]] {
        let problems = fail(&mut astrocyte(&place, arguments));
        assert!(
            problems.lines().count() == expected.len()
                && problems.lines().zip(&expected).all(|(line, start)| line.starts_with(start)),
            "{problems}"
        );
        assert!(!problems.contains("secret"));
    }
    assert!(fail(&mut astrocyte(&folder("empty"), &["check"])).contains("astrocyte init"));
}

#[test]
fn files_as_people_save_them_give_the_same_settings() {
    let (place, mock) = (folder("check"), Mock::answering(json!({})));
    let example = fs::read_to_string(format!("{ROOT}/config.example.toml"))
        .unwrap()
        .replace("http://127.0.0.1:8008", &mock.url);
    let utf16 =
        |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let variants: [(Vec<u8>, Vec<u8>); 5] = [
        (example.clone().into(), "secret".into()),
        (format!("\u{feff}{}", example.replace('\n', "\r\n")).into(), "\u{feff}secret\r\n".into()),
        (utf16(&example), utf16("secret\r\n")),
        (example.replace(&mock.url, &format!("{}/", mock.url)).into(), "secret\n".into()),
        (
            example.replace("\nadmin_token_file = \"token\"", "\nadmin_token_env = \"SECRET\"").into(),
            "unused".into(),
        ),
    ];
    let settings = variants.map(|(config, token)| {
        fs::write(place.join("astrocyte.toml"), config).unwrap();
        fs::write(place.join("token"), token).unwrap();
        fail(astrocyte(&place, &["report", "list"]).env("SECRET", "secret"));
        assert_eq!(mock.seen("whoami").pop().unwrap().header("authorization"), Some("Bearer secret"));
        succeed(astrocyte(&place, &["check", "--json"]).env("SECRET", "secret"))
    });
    assert!(
        settings
            .iter()
            .all(|shown| *shown == settings[0] && shown.contains(&mock.url) && !shown.contains("secret"))
    );
    assert_eq!(mock.seen("whoami").len(), 5);
}

#[test]
fn doctor_names_each_fault_and_its_fix() {
    let (server, expired) = (home(), folder("tls"));
    make_certificate(&expired, true);
    let (url, admin) = (&server.synapse.url, server.admin.clone());
    let examine = |upstream: String, service: User, settings: &str| {
        let output =
            Sidecar::configure(&upstream, service, settings).command(&["doctor", "--json"]).output().unwrap();
        (output.status.code(), serde_json::from_slice::<Value>(&output.stdout).unwrap())
    };
    let (status, findings) = examine(
        format!("{url}\npublic_url = 'https://{}'", server.synapse.name),
        admin.clone(),
        &format!("[[listen]]\naddress = '127.0.0.1:1'\n{}", tls_setting()),
    );
    assert_eq!(status, Some(0));
    for check in ["Synapse", "admin API", "token", "store", "certificate", "public URL"] {
        assert_eq!(findings.find("check", check)["result"], "ok", "{findings}");
    }

    let (closed, worker) =
        (format!("http://127.0.0.1:{}", port()), Mock::start(|_, wire| wire.reply(404, "", "")));
    let old_certificate =
        format!("tls = {{ cert_file = '{0}/cert.pem', key_file = '{0}/key.pem' }}", expired.display());
    for (upstream, service, settings, check, fix) in [
        (closed, admin.clone(), "", "Synapse", "`homeserver.url`"),
        (
            format!("{url}\nadmin_url = '{}'", worker.url),
            admin.clone(),
            "",
            "admin API",
            "`homeserver.admin_url`",
        ),
        (url.clone(), admin.with_token("wrong"), "", "token", "admin_token_file"),
        (url.clone(), server.user(), "", "token", "make it an admin"),
        (url.clone(), admin.clone(), "[store]\nurl = 'sqlite:missing/folder.db'", "store", "`store.url`"),
        (url.clone(), admin.clone(), &old_certificate, "certificate", "renew"),
        (format!("{url}\npublic_url = '{url}'"), admin.clone(), "", "public URL", "through the sidecar"),
        (
            url.clone(),
            admin.clone(),
            &format!("[notices]\nsenders = ['@typo:{}']", server.synapse.name),
            "accounts",
            "`notices.senders`",
        ),
    ] {
        let (status, findings) = examine(upstream, service, settings);
        let failure = findings.find("result", "failed");
        assert!(
            status == Some(1) && failure["check"] == check && failure["fix"].has(fix),
            "{check}: {findings}"
        );
    }
}

#[test]
fn completions_are_scripts_that_know_the_commands() {
    let place = folder("shell");
    for shell in ["bash", "zsh", "fish"] {
        let script = succeed(&mut astrocyte(&place, &["completions", shell]));
        assert!(script.contains("list-blocked"));
        fs::write(place.join(shell), script).unwrap();
    }
    succeed(Command::new("bash").arg("-n").arg(place.join("bash")));
}
