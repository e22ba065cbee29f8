//! `init`, `check`, `doctor` and completions.

pub mod doctor;
pub mod init;
pub mod strict;

use std::{fs, path::Path, process::Command, sync::LazyLock};

use crate::harness::*;

pub fn astrocyte(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command
        .current_dir(folder)
        .args(arguments)
        .env_remove("ASTROCYTE_CONFIG");
    command
}

/// Puts an empty store in a folder, as `init` would have.
fn add_store(folder: &Path) {
    static STORE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let sidecar = Sidecar::before(&Mock::answering(json!({})), "");
        sidecar.signal(Signal::TERM);
        assert!(sidecar.wait().success());
        fs::read(sidecar.folder.join("astrocyte.db")).unwrap()
    });
    fs::write(folder.join("astrocyte.db"), &*STORE).unwrap();
}

#[test]
fn check_shows_every_error_at_once_with_its_line_and_its_fix() {
    let place = folder("check");
    let lines = [
        ("[homeserver]", ""),
        (
            "url = 'localhost:8008'",
            "`homeserver.url`: must be a URL that starts with http://",
        ),
        (
            "admin_token_file = 'missing'",
            "`homeserver.admin_token_file`: cannot read missing",
        ),
        ("[[listen]]", "`listen.address`: is missing; add address = "),
        (
            "adress = '127.0.0.1:80'",
            "`listen.adress` is not a setting; did you mean `listen.address`?",
        ),
        ("[notices]", ""),
        (
            "senders = ['@ok:x', 'safety']",
            "`notices.senders`: \"safety\" is not a user ID; write it as",
        ),
        (
            "appeals = 'yes'",
            "`notices.appeals`: must be true or false",
        ),
        (
            "max_mentions = 5",
            "`notices.max_mentions` is not a setting; did you mean `suppression.max_mentions`?",
        ),
        ("encrypt = “no”", "not valid TOML"),
        (
            "[supression]",
            "`supression` is not a setting; did you mean `suppression`?",
        ),
        ("[store]", ""),
        (
            "url = 'mysql://user:secret@host/db'",
            "`store.url`: must be \"postgres://",
        ),
        ("[limits]", ""),
        (
            "connections = -1",
            "`limits.connections`: must be a whole number from 1 to",
        ),
    ];
    fs::write(
        place.join("astrocyte.toml"),
        lines.map(|(line, _)| line).join("\n"),
    )
    .unwrap();
    let expected: Vec<_> = (1..)
        .zip(lines)
        .filter(|(_, (_, problem))| !problem.is_empty())
        .map(|(number, (_, problem))| format!("error: astrocyte.toml:{number}: {problem}"))
        .collect();
    for arguments in [&["check"][..], &[]] {
        let problems = fail(&mut astrocyte(&place, arguments));
        assert!(
            problems.lines().count() == expected.len()
                && problems
                    .lines()
                    .zip(&expected)
                    .all(|(line, start)| line.starts_with(start)),
            "{problems}"
        );
        assert!(!problems.contains("secret"));
    }
    let check = ["check", "--config", "astrocyte.toml"];
    assert!(fail(&mut astrocyte(&folder("empty"), &check)).contains("astrocyte init"));
}

#[test]
fn files_as_people_save_them_give_the_same_settings() {
    let (place, mock) = (folder("check"), Mock::answering(json!({})));
    add_store(&place);
    let example = fs::read_to_string(format!("{ROOT}/config.example.toml"))
        .unwrap()
        .replace("http://127.0.0.1:8008", &mock.url);
    let utf16 = |text: &str| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let variants: [(Vec<u8>, Vec<u8>); 5] = [
        (example.clone().into(), "secret".into()),
        (
            format!("\u{feff}{}", example.replace('\n', "\r\n")).into(),
            "\u{feff}secret\r\n".into(),
        ),
        (utf16(&example), utf16("secret\r\n")),
        (
            example.replace(&mock.url, &format!("{}/", mock.url)).into(),
            "secret\n".into(),
        ),
        (
            example
                .replace(
                    "\nadmin_token_file = \"token\"",
                    "\nadmin_token_env = \"SECRET\"",
                )
                .into(),
            "unused".into(),
        ),
    ];
    let settings = variants.map(|(config, token)| {
        fs::write(place.join("astrocyte.toml"), config).unwrap();
        fs::write(place.join("token"), token).unwrap();
        fail(astrocyte(&place, &["report", "list"]).env("SECRET", "secret"));
        assert_eq!(
            mock.seen("whoami").pop().unwrap().header("authorization"),
            Some("Bearer secret")
        );
        succeed(astrocyte(&place, &["check", "--json"]).env("SECRET", "secret"))
    });
    assert!(settings.iter().all(|shown| *shown == settings[0]
        && shown.contains(&mock.url)
        && !shown.contains("secret")));
    assert_eq!(mock.seen("whoami").len(), 5);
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
