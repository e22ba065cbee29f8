//! Child processes, ports and folders, none of which outlives the test run.

use std::{
    fs::File,
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use super::{eventually, unique};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs a shell command when this process ends, however it ends: its input then closes.
fn at_exit(command: &str, argument: &str) -> Child {
    let script = format!("trap '' INT; read -r _; {command}");
    Command::new("sh")
        .args(["-c", &script, argument])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

pub struct Process {
    child: Child,
    watchdog: Child,
}

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        // The tests' traffic stays on loopback, whatever proxy the machine has.
        for name in [
            "http_proxy",
            "https_proxy",
            "no_proxy",
            "HTTP_PROXY",
            "HTTPS_PROXY",
            "NO_PROXY",
        ] {
            if command.get_envs().all(|(set, _)| set != name) {
                command.env_remove(name);
            }
        }
        let log = File::options().create(true).append(true).open(log).unwrap();
        let child = command
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        Self {
            watchdog: at_exit("kill -9 $0", &child.id().to_string()),
            child,
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn wait(mut self) -> ExitStatus {
        eventually("a process to end", || self.status())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        for child in [&mut self.watchdog, &mut self.child] {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// A free port below the range that the kernel gives to outgoing connections. It is not bound as
/// a test, because a process that another thread is starting could inherit the socket for a moment.
pub fn port() -> u16 {
    static NEXT: LazyLock<AtomicU16> =
        LazyLock::new(|| AtomicU16::new(12_000 + (std::process::id() % 20) as u16 * 1000));
    std::iter::repeat_with(|| NEXT.fetch_add(1, Relaxed))
        .find(|port| TcpStream::connect(("127.0.0.1", *port)).is_err())
        .unwrap()
}

/// A new folder with a short path, as Unix sockets need. `ASTROCYTE_TEST_KEEP` keeps them all.
pub fn folder(prefix: &str) -> PathBuf {
    static RUN: LazyLock<(PathBuf, Option<Child>)> = LazyLock::new(|| {
        // Synapse syncs its database on every write, which costs nothing in memory.
        let has_room = rustix::fs::statvfs("/dev/shm")
            .is_ok_and(|disk| disk.f_bavail * disk.f_bsize > 2 << 30);
        let run = if has_room {
            "/dev/shm".into()
        } else {
            std::env::temp_dir()
        }
        .join(format!("astrocyte-{}", std::process::id()));
        let cleaner = std::env::var_os("ASTROCYTE_TEST_KEEP")
            .is_none()
            .then(|| at_exit("sleep 1; rm -rf \"$0\"", run.to_str().unwrap()));
        (run, cleaner)
    });
    let folder = RUN.0.join(unique(prefix));
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

/// Installs a tool under `target/` on first use, and returns its folder.
pub fn install(kind: &str, name: &str, version: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    succeed(
        Command::new(format!("{ROOT}/tests/support/install.sh"))
            .arg(kind)
            .arg(&folder)
            .arg(version),
    );
    folder
}

pub fn printed(output: &Output) -> String {
    format!(
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    )
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?} failed: {}",
        printed(&output)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// All that a command printed which must fail, and not by a panic.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{command:?} gave {}: {}",
        output.status,
        printed(&output)
    );
    printed(&output)
}

pub fn feed(command: &mut Command, input: &str) -> Output {
    let file = folder("input").join("input");
    std::fs::write(&file, input).unwrap();
    command.stdin(File::open(file).unwrap()).output().unwrap()
}

/// A new self-signed certificate for 127.0.0.1, as `cert.pem` and `key.pem`.
pub fn make_certificate(folder: &Path, expired: bool) {
    let (key, mut parameters) = (
        rcgen::KeyPair::generate().unwrap(),
        rcgen::CertificateParams::new(["127.0.0.1".into()]).unwrap(),
    );
    if expired {
        parameters.not_after = rcgen::date_time_ymd(2001, 1, 1);
    }
    std::fs::write(
        folder.join("cert.pem"),
        parameters.self_signed(&key).unwrap().pem(),
    )
    .unwrap();
    std::fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
}

/// The folder of the certificate that all the servers share.
pub fn certificate() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = folder("tls");
        make_certificate(&folder, false);
        folder
    });
    &FOLDER
}

pub fn tls_setting() -> String {
    format!(
        "tls = {{ cert_file = '{0}/cert.pem', key_file = '{0}/key.pem' }}",
        certificate().display()
    )
}
