//! The Debian package, in a root of its own. `deploy/validate_package.py` tries it under systemd.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::harness::*;

const CONFIG: &str = "etc/astrocyte/astrocyte.toml";
const TOKEN: &str = "etc/astrocyte/token";
const STORE: &str = "var/lib/astrocyte/astrocyte.db";
const PROGRAM: &str = "usr/bin/astrocyte";
/// Synapse holds blocks too, but only the store holds their reasons.
const REASON: &str = "Kept in the store";

/// A folder into which dpkg installs, and the address at which the installed server listens.
struct System {
    root: TempDir,
    address: String,
}

impl System {
    fn new() -> Self {
        // Programs cannot always be run from the folders in memory that other tests use.
        let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let database = root.path().join("var/lib/dpkg");
        for name in ["info", "updates"] {
            fs::create_dir_all(database.join(name)).unwrap();
        }
        fs::write(database.join("status"), "").unwrap();
        Self {
            root,
            address: format!("127.0.0.1:{}", port()),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.path(name)).unwrap().permissions().mode() & 0o777
    }

    fn build(&self, options: &[&str]) -> String {
        let mut command = Command::new(format!("{ROOT}/deploy/debian/build.py"));
        command.args(["--binary", BINARY, "--compression", "none"]);
        command.arg("--output").arg(self.root.path()).args(options);
        succeed(&mut command).trim().to_owned()
    }

    fn dpkg(&self, arguments: &[&str]) -> String {
        let mut command = Command::new("dpkg");
        command.arg("--root").arg(self.root.path());
        command.arg("--log").arg(self.path("dpkg.log"));
        command.arg("--force-script-chrootless,not-root,bad-path,depends,unsafe-io");
        // Container images often tell dpkg to leave manuals out.
        command.arg("--path-include=*");
        succeed(command.args(arguments))
    }

    fn setup(&self) -> Command {
        let mut command = Command::new(self.path("usr/sbin/astrocyte-setup"));
        command.env("DPKG_ROOT", self.root.path());
        command
    }

    /// Sets the installed package up for `home()`, with a new service account.
    fn first_setup(&self) -> Command {
        let admin_token = self.path("admin.token");
        fs::write(&admin_token, &home().admin.token).unwrap();
        let mut command = self.setup();
        command.arg("--url").arg(&home().synapse.url);
        command.arg("--admin-token-file").arg(admin_token);
        command.arg("--service-user").arg(unique("packaged"));
        command.arg("--listen").arg(&self.address);
        command
    }

    /// The installed unit's command line, with its paths moved into this root.
    fn unit_command(&self) -> Command {
        let unit = read(&self.path("usr/lib/systemd/system/astrocyte.service"));
        let line = unit
            .lines()
            .find_map(|line| line.strip_prefix("ExecStart="))
            .unwrap();
        let mut words = line.split(' ').map(|word| match word.strip_prefix('/') {
            Some(path) => self.path(path),
            None => PathBuf::from(word),
        });
        let mut command = Command::new(words.next().unwrap());
        command.args(words);
        command
    }

    /// Runs the installed server for as long as `work` takes.
    fn serving(&self, work: impl FnOnce()) {
        let log = self.path("server.log");
        let mut server = Process::spawn(&mut self.unit_command(), &log);
        let versions = format!("http://{}/_matrix/client/versions", self.address);
        until("the installed server to start", || {
            assert!(server.status().is_none(), "it ended: {}", read(&log));
            http().get(&versions).send().is_ok()
        });
        work();
        server.signal(Signal::TERM);
        assert!(server.wait().success(), "{}", read(&log));
    }

    fn kept_files(&self) -> [Vec<u8>; 3] {
        [CONFIG, TOKEN, STORE].map(|name| fs::read(self.path(name)).unwrap())
    }
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}

fn field(package: &str, name: &str) -> String {
    let value = succeed(Command::new("dpkg-deb").args(["--field", package, name]));
    value.trim().to_owned()
}

#[test]
fn the_package_serves_synapse_and_keeps_its_data_through_an_upgrade_and_a_removal() {
    let system = System::new();
    let first = system.build(&[]);
    let version = field(&first, "Version");
    assert!(version.starts_with(&env!("CARGO_PKG_VERSION").replace('-', "~")));
    assert!(field(&first, "Depends").contains("ca-certificates"));
    let later_version = format!("{version}.1");
    let later = system.build(&["--version", &later_version]);

    let said = system.dpkg(&["--install", &first]);
    assert!(said.contains("astrocyte-setup"), "{said}");
    for name in [
        "usr/lib/systemd/system/astrocyte.socket",
        "usr/share/bash-completion/completions/astrocyte",
        "usr/share/doc/astrocyte/config.example.toml",
        "usr/share/doc/astrocyte/docs/deployment.md",
    ] {
        assert_eq!(system.mode(name), 0o644, "{name}");
    }
    let enabled = system.path("etc/systemd/system/multi-user.target.wants");
    assert!(!enabled.exists(), "it would start with no configuration");

    succeed(&mut system.first_setup());
    let private = ["etc/astrocyte", CONFIG, TOKEN, "var/lib/astrocyte", STORE];
    assert_eq!(
        private.map(|name| system.mode(name)),
        [0o750, 0o640, 0o600, 0o700, 0o600]
    );
    let addresses = system.path("etc/systemd/system/astrocyte.socket.d/addresses.conf");
    let only_address = format!("ListenStream=\nListenStream={}\n", system.address);
    assert!(read(&addresses).ends_with(&only_address));

    let user = home().user().at(&format!("http://{}", system.address));
    let blocked = user.direct().create_room(json!({}));
    let open = user.direct().create_room(json!({}));
    system.serving(|| {
        user.say(&blocked, "Before the block");
    });
    let block = ["room", "block", &blocked, "--reason", REASON];
    succeed(system.unit_command().args(block));
    assert!(home().synapse.is_blocked(&blocked));
    let block_holds = || {
        let answer = user.try_send(&blocked, text("Refused"));
        answer.forbidden();
        assert!(answer.json.has(REASON), "{}", answer.json);
        user.say(&open, "Allowed");
    };

    let before = system.kept_files();
    assert!(fail(&mut system.first_setup()).contains("exists already"));
    succeed(&mut system.setup());
    system.dpkg(&["--install", &later]);
    let status = system.dpkg(&["--status", "astrocyte"]);
    assert!(status.contains(&format!("Version: {later_version}\n")));
    assert!(system.kept_files() == before, "the upgrade changed a file");
    system.serving(block_holds);

    let before = system.kept_files();
    system.dpkg(&["--remove", "astrocyte"]);
    assert!(!system.path(PROGRAM).exists());
    assert!(system.kept_files() == before, "the removal changed a file");

    let said = system.dpkg(&["--purge", "astrocyte"]);
    assert!(said.contains("store is kept"), "{said}");
    assert!(!system.path("etc/astrocyte").exists() && !addresses.exists());

    system.dpkg(&["--install", &later]);
    succeed(&mut system.first_setup());
    system.serving(block_holds);

    let console = format!("127.0.0.1:{}", port());
    let settings = read(&system.path(CONFIG));
    let settings = format!("{settings}\n[console]\naddress = '{console}'\n");
    fs::write(system.path(CONFIG), settings).unwrap();
    succeed(&mut system.setup());
    assert!(read(&addresses).contains(&format!("ListenStream={console}\n")));
}

#[test]
fn the_build_says_what_is_wrong_with_its_options() {
    let output = folder("package");
    for (options, problem) in [
        (["--binary", "/no/such/file"], "cannot run /no/such/file"),
        (["--binary", "/bin/echo"], "is not Astrocyte"),
        (["--version", "v1"], "must start with a digit"),
    ] {
        let mut command = Command::new(format!("{ROOT}/deploy/debian/build.py"));
        // The last `--binary` counts. The first keeps a broken script from starting a release build.
        command.args(["--binary", BINARY]).args(options);
        let said = fail(command.arg("--output").arg(&output));
        assert!(said.contains(problem), "{said}");
    }
    assert_eq!(fs::read_dir(output).unwrap().count(), 0);
}
