//! `init` and `doctor` under MAS, and `init --appservice` with or without it.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use super::{account_with_scopes, without_appservice};
use crate::{
    harness::*,
    push_relay::set_pusher,
    setting_up::{
        astrocyte,
        doctor::examine,
        init::{files_in, secret_file},
    },
};

const MINIMAL: &str = "[homeserver]\nurl = 'http://127.0.0.1:1'\nadmin_token = 'a'\n[[listen]]\naddress = '127.0.0.1:2'\n";

fn read(file: impl AsRef<Path>) -> String {
    fs::read_to_string(file).unwrap()
}

/// Does with the line that `init` has printed what an operator would.
fn register(synapse: &Synapse, printed: &str) {
    let line = printed
        .lines()
        .find_map(|line| line.split_once("app_service_config_files: "));
    let files: Value = line.unwrap().1.parse().unwrap();
    synapse.kill();
    synapse.change_settings(|config| config["app_service_config_files"] = files);
    synapse.boot();
}

#[test]
fn the_manuals_steps_lead_from_nothing_to_a_first_notice() {
    let synapse = Synapse::start_under_mas(json!({}));
    let (place, url) = (folder("init"), &synapse.url);
    let admin = synapse.register("admin", true);
    let token = secret_file(&admin.token);
    for flags in [["--admin-user", "admin"], ["--admin-token-file", &token]] {
        let said = fail(astrocyte(&place, &["init", "--url", url]).args(flags));
        assert!(
            said.contains("mas-cli manage issue-compatibility-token astrocyte"),
            "{said}"
        );
    }
    let unscoped = secret_file(&synapse.register("plain", false).token);
    let said = fail(&mut astrocyte(
        &place,
        &["init", "--url", url, "--service-token-file", &unscoped],
    ));
    assert!(
        said.contains("--yes-i-want-to-grant-synapse-admin-privileges"),
        "{said}"
    );
    assert!(files_in(&place).is_empty());

    let service = synapse.register("astrocyte", true);
    let answers = format!("{url}\n{}\n\n", service.token);
    let output = feed(&mut astrocyte(&place, &["init", "--appservice"]), &answers);
    let said = printed(&output);
    assert!(
        output.status.success() && said.contains("register-user"),
        "{said}"
    );
    let secret = read(place.join("as-token"));
    assert!(!said.contains(secret.trim()) && !said.contains(&service.token));
    for file in ["as-token", "appservice.yaml"] {
        let mode = fs::metadata(place.join(file)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
    }
    // MAS has port 8080. The tests can use neither that nor the default.
    let (file, address) = (
        place.join("astrocyte.toml"),
        format!("127.0.0.1:{}", port()),
    );
    assert!(read(&file).contains("127.0.0.1:8082"));
    fs::write(&file, read(&file).replace("127.0.0.1:8082", &address)).unwrap();
    let _server = Process::spawn(&mut astrocyte(&place, &[]), &place.join("log"));
    let doctor = || {
        let output = astrocyte(&place, &["doctor", "--json"]).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap()
    };
    let unregistered = doctor().find("check", "application service").clone();
    assert!(unregistered["result"] == "failed" && unregistered.has("app_service_config_files"));

    register(&synapse, &said);
    let findings = doctor();
    assert_eq!(findings.find("result", "failed"), &Value::Null);
    for check in [
        "MAS",
        "application service",
        "service account",
        "x_forwarded",
    ] {
        assert_eq!(findings.find("check", check)["result"], "ok", "{findings}");
    }
    let user = synapse
        .register("user", false)
        .at(&format!("http://{address}"));
    succeed(&mut astrocyte(
        &place,
        &["notice", "send", "--to", &user.id, "-m", "Welcome"],
    ));
    let rooms = user.direct().sync()["rooms"]["join"].take();
    let (room, shown) = rooms.as_object().unwrap().iter().next().unwrap();
    assert!(shown.has("Welcome") && shown["account_data"].has("m.server_notice"));
    user.leave(room).refused(403, CANNOT_LEAVE);
}

#[test]
fn a_token_without_a_device_passes_init() {
    let (synapse, place) = (&under_mas().synapse, folder("init"));
    let service = account_with_scopes(synapse, &[API_SCOPE, SYNAPSE_ADMIN_SCOPE]);
    let token = secret_file(&service.token);
    let flags = [
        "init",
        "--url",
        &synapse.url,
        "--service-token-file",
        &token,
    ];
    assert!(succeed(&mut astrocyte(&place, &flags)).contains("init --appservice"));
    let user = under_mas().user();
    succeed(&mut astrocyte(
        &place,
        &["notice", "send", "--to", &user.id, "-m", "Welcome"],
    ));
    assert!(user.sync().has("Welcome"));
}

#[test]
fn the_appservice_is_added_to_a_running_installation_without_mas() {
    let (synapse, gateway) = (Synapse::start(json!({})), Mock::answering(json!({})));
    let tap = Tap::before(&synapse);
    let sidecar = tap.sidecar(&synapse, RELAY);
    let file = sidecar.folder.join("astrocyte.toml");
    let before = read(&file);
    assert!(!examine(&sidecar).1.has("application service"));

    let said = succeed(&mut sidecar.command(&["init", "--appservice"]));
    let (after, registration) = (read(&file), read(sidecar.folder.join("appservice.yaml")));
    assert_eq!(
        after.replace("appservice_token_file = \"as-token\"\n", ""),
        before
    );
    assert_eq!(
        succeed(&mut sidecar.command(&["init", "--appservice"])),
        said
    );
    assert_eq!(
        [read(&file), read(sidecar.folder.join("appservice.yaml"))],
        [after, registration]
    );

    register(&synapse, &said);
    set_pusher(&synapse.register("user", false), &gateway, "key", None);
    assert_eq!(sidecar.run(&["pushers", "attach"])["moved"], 1);
    assert!(tap.mock.seen("/login ").is_empty());
}

#[test]
fn a_configuration_keeps_its_form_or_is_left_for_the_operator_to_change() {
    let windows = format!("\u{feff}# Ours\n{MINIMAL}").replace('\n', "\r\n");
    let dotted = MINIMAL
        .replace("[homeserver]\nurl", "homeserver.url")
        .replace("admin_", "homeserver.admin_");
    let utf16 = MINIMAL.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, is_changed) in [
        (windows.into_bytes(), true),
        (dotted.into_bytes(), false),
        (utf16, false),
    ] {
        let (place, target) = (folder("init"), folder("elsewhere").join("real.toml"));
        fs::write(&target, &bytes).unwrap();
        fs::set_permissions(&target, fs::Permissions::from_mode(0o640)).unwrap();
        symlink(&target, place.join("astrocyte.toml")).unwrap();

        let said = succeed(&mut astrocyte(&place, &["init", "--appservice"]));
        assert_eq!(
            said.contains("appservice_token_file = "),
            !is_changed,
            "{said}"
        );
        assert_eq!(fs::read(&target).unwrap() != bytes, is_changed);
        assert_eq!(
            fs::metadata(&target).unwrap().permissions().mode() & 0o777,
            0o640
        );
        assert_eq!(
            files_in(&place),
            ["appservice.yaml", "as-token", "astrocyte.toml"]
        );
        succeed(&mut astrocyte(&place, &["check"]));
    }

    let place = folder("init");
    fs::write(place.join("astrocyte.toml"), MINIMAL).unwrap();
    fs::write(place.join("appservice.yaml"), "id: a bridge's").unwrap();
    assert!(fail(&mut astrocyte(&place, &["init", "--appservice"])).contains("move it away"));
    assert_eq!(files_in(&place), ["appservice.yaml", "astrocyte.toml"]);
    assert_eq!(read(place.join("astrocyte.toml")), MINIMAL);
}

#[test]
fn the_token_is_written_where_the_settings_say_and_for_the_admin_tokens_readers() {
    let place = folder("init");
    let keys = "admin_token_file = 'admin'\nappservice_token_file = 'chosen'";
    let settings = MINIMAL.replace("admin_token = 'a'", keys);
    fs::write(place.join("astrocyte.toml"), &settings).unwrap();
    fs::write(place.join("admin"), "a").unwrap();
    fs::set_permissions(place.join("admin"), fs::Permissions::from_mode(0o640)).unwrap();

    let said = fail(&mut astrocyte(
        &place,
        &["init", "--appservice", "--listen", "127.0.0.1:3"],
    ));
    assert!(said.contains("--appservice alone"), "{said}");
    succeed(&mut astrocyte(&place, &["init", "--appservice"]));
    succeed(&mut astrocyte(&place, &["check"]));
    assert_eq!(read(place.join("astrocyte.toml")), settings);
    assert!(read(place.join("appservice.yaml")).contains(read(place.join("chosen")).trim()));
    let mode = fs::metadata(place.join("chosen"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o640);
}

#[test]
fn doctor_says_what_is_missing_and_what_does_not_work() {
    let mas = under_mas().synapse.mas();
    let finding = |sidecar: &Sidecar, check: &str| examine(sidecar).1.find("check", check).clone();
    let sidecar = without_appservice(CONSOLE_ON);
    let (status, findings) = examine(&sidecar);
    assert_eq!(status, Some(0), "{findings}");
    assert!(
        findings
            .find("check", "application service")
            .has("init --appservice")
    );
    assert!(findings.find("check", "MAS admin API").has("mas.admin_url"));
    assert_eq!(findings.find("check", "console sign-in")["result"], "ok");

    let good = mas.admin_settings();
    sidecar.write_settings(&format!("{good}\nurl = '{}'", mas.mock.url));
    assert_eq!(finding(&sidecar, "MAS admin API")["result"], "ok");
    sidecar.write_settings(&good.replace("secret-of", "wrong"));
    assert!(finding(&sidecar, "MAS admin API")["detail"].has("invalid_client"));
    sidecar.write_settings(&format!(
        "{CONSOLE_ON}\n[mas]\nurl = 'http://127.0.0.1:{}'",
        port()
    ));
    assert_eq!(finding(&sidecar, "console sign-in")["result"], "failed");

    sidecar.write_settings("[mas]\nadmin_url = 'http://127.0.0.1:8081'");
    let said = fail(&mut sidecar.command(&["check"]));
    assert!(said.contains("`mas.client_id`: is missing"), "{said}");
}
