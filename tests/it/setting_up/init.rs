//! `astrocyte init`

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use super::astrocyte;
use crate::harness::*;

const FILES: [&str; 3] = ["astrocyte.db", "astrocyte.toml", "token"];

pub fn files_in(place: &Path) -> Vec<String> {
    let entries = fs::read_dir(place).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

pub fn secret_file(secret: &str) -> String {
    let file = folder("secret").join("secret");
    fs::write(&file, secret).unwrap();
    file.to_str().unwrap().to_owned()
}

#[test]
fn init_sets_up_a_service_account_with_prompts_or_without() {
    let (synapse, admin) = (&home().synapse, &home().admin);
    let secrets = folder("secrets");
    let [token_file, password_file] = [("token", admin.token.as_str()), ("password", PASSWORD)]
        .map(|(name, secret)| {
            fs::write(secrets.join(name), format!("{secret}\r\n")).unwrap();
            secrets.join(name).to_str().unwrap().to_owned()
        });
    for (flags, answers) in [
        (
            vec![],
            format!("{}/\n{}\n{PASSWORD}\n", synapse.url, admin.localpart()),
        ),
        (vec![], format!("{}\n\n{}\n", synapse.url, admin.token)),
        (
            vec!["--url", &synapse.url, "--admin-token-file", &token_file],
            String::new(),
        ),
        (
            vec![
                "--url",
                &synapse.url,
                "--admin-user",
                &admin.id,
                "--admin-password-file",
                &password_file,
            ],
            String::new(),
        ),
    ] {
        let (place, name, listen) = (
            folder("init"),
            unique("safety"),
            format!("127.0.0.1:{}", port()),
        );
        let init = || {
            feed(
                astrocyte(
                    &place,
                    &["init", "--service-user", &name, "--listen", &listen],
                )
                .args(&flags),
                &answers,
            )
        };
        let output = init();
        let token = fs::read_to_string(place.join("token")).unwrap();
        assert!(
            output.status.success() && !printed(&output).contains(token.trim()),
            "{}",
            printed(&output)
        );
        assert_eq!(
            fs::metadata(place.join("token"))
                .unwrap()
                .permissions()
                .mode()
                & 0o777,
            0o600
        );
        assert_eq!(files_in(&place), FILES);
        let service = format!("@{name}:{}", synapse.name);
        assert_eq!(
            synapse
                .admin_get(&format!("v1/users/{service}/override_ratelimit"))
                .ok()["messages_per_second"],
            0
        );
        let findings = printed(&astrocyte(&place, &["doctor"]).output().unwrap());
        for good in [
            &format!("token: {service} is a server admin"),
            "service account",
            "x_forwarded",
            "store",
        ] {
            assert!(findings.contains(&format!("ok      {good}")), "{findings}");
        }
        assert!(printed(&init()).contains("exists already"));
        assert_eq!(fs::read_to_string(place.join("token")).unwrap(), token);
    }
}

#[test]
fn init_that_cannot_finish_says_why_and_leaves_nothing() {
    let (url, admin, user) = (&home().synapse.url, &home().admin, home().user());
    for (answers, name, cause) in [
        (
            format!("http://127.0.0.1:{}\n", port()),
            "a",
            "that Synapse is running",
        ),
        ("127.0.0.1:8008\n".into(), "a", "http://"),
        (
            format!("{url}\n{}\nwrong\n", admin.id),
            "a",
            "check the name and the password",
        ),
        (
            format!("{url}\n{}\n{PASSWORD}\n", user.id),
            "a",
            "not an admin's login",
        ),
        (
            format!("{url}\n\n{}\n", admin.token),
            user.localpart(),
            "--service-user",
        ),
        (
            format!("{url}\n\n{}\n", admin.token),
            "a:b",
            "--service-user",
        ),
        (
            format!("{url}\n\n{}\n", admin.token),
            "No Spaces",
            "--service-user",
        ),
        (
            format!("{url}\n\n{}\nmatrix.example.org\n", admin.token),
            "a",
            "the public URL",
        ),
        (format!("{url}\n"), "a", "pass --admin-user"),
    ] {
        let place = folder("init");
        let output = feed(
            &mut astrocyte(&place, &["init", "--service-user", name]),
            &answers,
        );
        assert!(
            output.status.code() == Some(1) && printed(&output).contains(cause),
            "{}",
            printed(&output)
        );
        assert_eq!(fs::read_dir(place).unwrap().count(), 0);
    }
    assert!(!home().synapse.account_is(&user, "admin"));
}

#[test]
fn init_asks_a_person_for_the_public_url_and_a_script_nothing_new() {
    let (url, token) = (&home().synapse.url, &home().admin.token);
    let (public, token_file) = (&home().sidecar.url, secret_file(token));
    let flags = [
        "--url",
        url,
        "--admin-token-file",
        &token_file,
        "--public-url",
        public,
    ];
    for (flags, answers, is_asked, is_set) in [
        (&[][..], format!("{url}\n\n{token}\n{public}\n"), true, true),
        (&[], format!("{url}\n\n{token}\n"), true, false),
        (&flags, String::new(), false, true),
        (&flags[..4], "the rest of a script\n".into(), false, false),
    ] {
        let place = folder("init");
        let output = feed(
            astrocyte(&place, &["init", "--service-user", &unique("safety")]).args(flags),
            &answers,
        );
        assert!(output.status.success(), "{}", printed(&output));
        assert_eq!(printed(&output).contains("public URL"), is_asked);
        let config = fs::read_to_string(place.join("astrocyte.toml")).unwrap();
        assert_eq!(
            config.contains(&format!("public_url = \"{public}\"")),
            is_set,
            "{config}"
        );
    }
}

#[test]
fn init_that_is_stopped_at_any_step_leaves_nothing_and_can_be_run_again() {
    let (synapse, password_file) = (&home().synapse, secret_file(PASSWORD));
    let (tap, admin) = (
        Tap::before(synapse),
        synapse.register(&unique("admin"), true),
    );
    let devices = || admin.get("/devices").ok()["devices"].list().len();
    let steps: [(&[&str], Option<Signal>); 9] = [
        (&["POST /_matrix/client/v3/login"], Some(Signal::KILL)),
        (&["PUT", "Server Safety"], Some(Signal::KILL)),
        (&["override_ratelimit"], None),
        (&["PUT", "issuer", "\"admin\":true"], Some(Signal::KILL)),
        (&["PUT", "issuer", "\"admin\":true"], Some(Signal::INT)),
        (&["POST /_synapse", "/login", " {}"], None),
        (&["POST /_synapse", "/login", " {}"], Some(Signal::TERM)),
        (&["PUT", "NAME%3A", "\"admin\":true"], Some(Signal::INT)),
        (&["PUT", "NAME%3A", "\"admin\":true"], Some(Signal::KILL)),
    ];
    for (step, signal) in steps {
        let (place, name) = (folder("init"), unique("safety"));
        let init = || {
            let mut command = astrocyte(
                &place,
                &[
                    "init",
                    "--config",
                    "new/astrocyte.toml",
                    "--url",
                    &tap.mock.url,
                ],
            );
            command.args([
                "--service-user",
                &name,
                "--admin-user",
                &admin.id,
                "--admin-password-file",
                &password_file,
            ]);
            command
        };
        let is_admin = |suffix: &str| {
            synapse
                .admin_get(&format!("v2/users/@{name}{suffix}:{}", synapse.name))
                .json["admin"]
                == true
        };
        let parts: Vec<_> = step
            .iter()
            .map(|part| part.replace("NAME", &name))
            .collect();
        let parts: Vec<_> = parts.iter().map(String::as_str).collect();
        tap.set(
            if signal.is_some() {
                Trap::After
            } else {
                Trap::Fail
            },
            &parts,
        );
        let process = Process::spawn(&mut init(), &folder("log").join("log"));
        tap.wait_until_caught(1);
        if let Some(signal) = signal {
            process.signal(signal);
        }
        assert!(!process.wait().success());
        assert!(files_in(&place).is_empty(), "{step:?}");
        if signal != Some(Signal::KILL) {
            assert_eq!(
                (is_admin(""), is_admin("-issuer"), devices()),
                (false, false, 1),
                "{step:?}"
            );
        }

        tap.open();
        succeed(&mut init());
        assert_eq!(files_in(&place.join("new")), FILES);
        assert_eq!(
            (is_admin(""), is_admin("-issuer"), devices()),
            (true, false, 1),
            "{step:?}"
        );
    }
}

#[test]
fn init_clears_away_only_the_files_that_a_killed_run_left() {
    let (place, name, token_file) = (
        folder("init"),
        unique("safety"),
        secret_file(&home().admin.token),
    );
    let flags = [
        "init",
        "--url",
        &home().synapse.url,
        "--admin-token-file",
        &token_file,
        "--service-user",
        &name,
    ];
    fs::write(place.join("token"), "somebody's").unwrap();
    assert!(fail(&mut astrocyte(&place, &flags)).contains("token exists already"));
    assert_eq!(
        fs::read_to_string(place.join("token")).unwrap(),
        "somebody's"
    );
    fs::remove_file(place.join("token")).unwrap();

    // The last step fails: the store cannot be opened.
    fs::create_dir(place.join("astrocyte.db")).unwrap();
    assert!(fail(&mut astrocyte(&place, &flags)).contains("cannot create the store"));
    assert_eq!(files_in(&place), ["astrocyte.db"]);
    assert_eq!(
        home()
            .synapse
            .admin_get(&format!("v2/users/@{name}:{}", home().synapse.name))
            .ok()["admin"],
        false
    );
    fs::remove_dir(place.join("astrocyte.db")).unwrap();

    for leftover in ["astrocyte.toml.unfinished", "token", "astrocyte.db"] {
        fs::write(place.join(leftover), "").unwrap();
    }
    succeed(&mut astrocyte(&place, &flags));
    assert_eq!(files_in(&place), FILES);
    succeed(&mut astrocyte(&place, &["report", "list"]));
}

#[test]
fn init_takes_a_service_token_where_synapse_has_no_account_validity_route() {
    // As with Matrix Authentication Service.
    let synapse = Mock::start(|request, wire| {
        if request.line.contains("account_validity") {
            return wire.reply_json(
                404,
                json!({ "errcode": "M_UNRECOGNIZED", "error": "Unrecognized request" }),
            );
        }
        wire.reply_json(200, json!({ "user_id": "@service:example.org" }));
    });
    let place = folder("init");
    succeed(&mut astrocyte(
        &place,
        &[
            "init",
            "--url",
            &synapse.url,
            "--service-token-file",
            &secret_file("mct_token"),
        ],
    ));
    assert_eq!(files_in(&place), FILES);
    assert_eq!(
        fs::read_to_string(place.join("token")).unwrap(),
        "mct_token\n"
    );
}

#[test]
fn init_in_another_folder_replaces_a_token_that_was_ended() {
    let (synapse, name, token_file) = (
        &home().synapse,
        unique("safety"),
        secret_file(&home().admin.token),
    );
    let flags = [
        "init",
        "--url",
        &synapse.url,
        "--admin-token-file",
        &token_file,
        "--service-user",
        &name,
    ];
    let [old, new] = [folder("init"), folder("init")];
    succeed(&mut astrocyte(&old, &flags));
    synapse.admin_put(
        &format!("v2/users/@{name}-issuer:{}", synapse.name),
        json!({ "deactivated": true }),
    );
    succeed(&mut astrocyte(&new, &flags));
    succeed(&mut astrocyte(&new, &["report", "list"]));
    assert!(fail(&mut astrocyte(&old, &["report", "list"])).contains("M_UNKNOWN_TOKEN"));
}

#[test]
fn init_that_fails_gives_the_operators_account_its_type_and_rate_limit_back() {
    let synapse = &home().synapse;
    let tap = Tap::before(synapse);
    let own_limit = json!({ "messages_per_second": 70, "burst_count": 90 });
    for (limit, failing_step) in [
        (json!({}), &["POST /_synapse", "/login", " {}"][..]),
        (own_limit, &["PUT", "\"user_type\":\"support\""]),
    ] {
        let (place, service) = (folder("init"), synapse.register(&unique("service"), true));
        let limit_path = format!("/_synapse/admin/v1/users/{}/override_ratelimit", service.id);
        if limit != json!({}) {
            synapse.root().post(&limit_path, limit.clone()).ok();
        }
        tap.set(Trap::Fail, failing_step);
        let token_file = secret_file(&service.token);
        fail(&mut astrocyte(
            &place,
            &[
                "init",
                "--url",
                &tap.mock.url,
                "--service-token-file",
                &token_file,
            ],
        ));
        assert_eq!(tap.caught(), 1);
        assert_eq!(files_in(&place), [""; 0]);
        assert_eq!(synapse.root().get(&limit_path).ok(), limit);
        let account = synapse.admin_get(&format!("v2/users/{}", service.id)).ok();
        assert_eq!(account["user_type"], Value::Null);
    }
}

#[test]
fn init_logs_in_over_a_unix_socket() {
    let synapse = Synapse::configure(json!({}));
    // A socket's path must be short.
    let socket = std::env::temp_dir().join(format!("astrocyte-test-{}.sock", port()));
    let file = synapse.folder.join("homeserver.yaml");
    let mut settings: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let listener =
        json!({ "path": socket, "type": "http", "resources": [{ "names": ["client"] }] });
    settings["listeners"].as_array_mut().unwrap().push(listener);
    fs::write(file, settings.to_string()).unwrap();
    synapse.boot();

    let (place, admin) = (folder("init"), synapse.register("admin", true));
    let answers = format!("unix:{}\n{}\n{PASSWORD}\n", socket.display(), admin.id);
    let output = feed(&mut astrocyte(&place, &["init"]), &answers);
    for suffix in ["sock", "sock.lock"] {
        let _ = fs::remove_file(socket.with_extension(suffix));
    }
    assert!(output.status.success(), "{}", printed(&output));
    let account = synapse.admin_get(&format!("v2/users/@astrocyte:{}", synapse.name));
    assert_eq!(account.ok()["admin"], true);
}
