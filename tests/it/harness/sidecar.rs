//! The built binary.

use std::{
    path::PathBuf,
    process::{Command, ExitStatus},
    sync::Mutex,
};

use super::*;

pub const BINARY: &str = env!("CARGO_BIN_EXE_astrocyte");

/// Settings that turn the push relay on. `INTERNAL` stands for the internal listener's URL.
pub const RELAY: &str =
    "[suppression.push_relay]\nurl = 'INTERNAL'\nallow_networks = ['127.0.0.0/8']";

/// Settings that turn the console on, at the sidecar's `console`.
pub const CONSOLE_ON: &str = "[console]\naddress = 'CONSOLE_ADDRESS'";

/// The product's own bound on waiting for suppression, for the tests that are about it.
pub const IMPATIENT: &str = "[suppression]\nmax_delay_ms = 200";

/// On a busy machine a verdict can miss the default bound, and the event then rightly notifies. So
/// that tests of verdicts do not depend on the load, the bound is raised unless a test sets it.
fn with_patience(settings: &str) -> String {
    let patient = "[suppression]\nmax_delay_ms = 30000\n";
    if settings.contains("max_delay_ms") {
        settings.to_owned()
    } else if settings.contains("[suppression]\n") {
        settings.replacen("[suppression]\n", patient, 1)
    } else {
        format!("{settings}\n{patient}")
    }
}

/// An `upstream` for `Sidecar::configure` that also names the application service's token.
pub fn with_appservice(upstream: &str) -> String {
    format!("{upstream}\nappservice_token = '{APPSERVICE_TOKEN}'")
}

pub struct Sidecar {
    pub url: String,
    pub internal: String,
    /// The console's URL, if the settings have `CONSOLE_ON`.
    pub console: String,
    pub folder: PathBuf,
    pub service: User,
    upstream: String,
    process: Mutex<Option<Process>>,
}

impl Sidecar {
    /// Writes the files. `settings` follow the first `[[listen]]`, and `upstream` may go on with
    /// more lines for `[homeserver]`.
    pub fn configure(upstream: &str, service: User, settings: &str) -> Self {
        let (url, internal) = (
            format!("http://127.0.0.1:{}", port()),
            format!("http://127.0.0.1:{}", port()),
        );
        let sidecar = Self {
            url,
            internal,
            console: format!("http://127.0.0.1:{}", port()),
            folder: folder("sidecar"),
            service,
            upstream: upstream.into(),
            process: Mutex::default(),
        };
        std::fs::write(
            sidecar.folder.join("token"),
            format!("{}\n", sidecar.service.token),
        )
        .unwrap();
        sidecar.write_settings(settings);
        sidecar
    }

    pub fn write_settings(&self, settings: &str) {
        let settings = with_patience(settings).replace("CONSOLE_ADDRESS", &self.console[7..]);
        let (url, more) = self
            .upstream
            .split_once('\n')
            .unwrap_or((&self.upstream, ""));
        let config = format!(
            "[homeserver]\nurl = '{url}'\nadmin_token_file = 'token'\n{more}\n[internal]\naddress = '{}'\n[[listen]]\naddress = '{}'\n{}",
            &self.internal[7..],
            self.address(),
            settings.replace("INTERNAL", &self.internal)
        );
        std::fs::write(self.folder.join("astrocyte.toml"), config).unwrap();
    }

    pub fn start(synapse: &Synapse, settings: &str) -> Self {
        Self::start_through(&synapse.url, synapse, settings)
    }

    pub fn start_through(upstream: &str, synapse: &Synapse, settings: &str) -> Self {
        let service = synapse.register(&unique("service"), true);
        let upstream = match synapse.mas {
            Some(_) => with_appservice(upstream),
            None => upstream.to_owned(),
        };
        Self::configure(&upstream, service, settings).booted()
    }

    pub fn before(mock: &Mock, settings: &str) -> Self {
        Self::configure(
            &mock.url,
            User {
                token: "service".into(),
                ..User::nobody(&mock.url)
            },
            settings,
        )
        .booted()
    }

    pub fn booted(self) -> Self {
        self.boot();
        self
    }

    pub fn boot(&self) {
        self.boot_with(&mut self.command(&[]));
    }

    pub fn boot_with(&self, command: &mut Command) {
        let mut process = Process::spawn(command, &self.folder.join("log"));
        until("the sidecar to start", || {
            assert!(
                process.status().is_none(),
                "the sidecar ended: {}",
                self.log()
            );
            http()
                .get(format!("{}/healthz", self.internal))
                .send()
                .is_ok()
        });
        *self.process.lock().unwrap() = Some(process);
    }

    pub fn address(&self) -> &str {
        &self.url[7..]
    }

    /// The binary with this sidecar's configuration, run from another folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command
            .args(arguments)
            .arg("--config")
            .arg(self.folder.join("astrocyte.toml"));
        command
            .current_dir("/")
            .env("SSL_CERT_FILE", certificate().join("cert.pem"))
            .env("USER", "operator")
            .env_remove("SUDO_USER");
        command
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&succeed(self.command(arguments).arg("--json"))).unwrap()
    }

    /// As `kill -9`.
    pub fn kill(&self) {
        self.process.lock().unwrap().take();
    }

    pub fn restart(&self) {
        self.kill();
        self.boot();
    }

    pub fn signal(&self, signal: Signal) {
        self.process
            .lock()
            .unwrap()
            .as_ref()
            .unwrap()
            .signal(signal);
    }

    /// Stops it cleanly.
    pub fn stop(&self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success(), "{}", self.log());
    }

    pub fn process_id(&self) -> u32 {
        self.process.lock().unwrap().as_ref().unwrap().id()
    }

    pub fn wait(&self) -> ExitStatus {
        self.process.lock().unwrap().take().unwrap().wait()
    }

    pub fn reload(&self, settings: &str) {
        let before = self.log().matches("reloaded").count();
        self.write_settings(settings);
        self.signal(Signal::HUP);
        until("the reload", || {
            self.log().matches("reloaded").count() > before
        });
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.join("log")).unwrap_or_default()
    }

    pub fn probe(&self, path: &str) -> Answer {
        Answer::of(
            http()
                .get(format!("{}{path}", self.internal))
                .send()
                .unwrap(),
        )
    }

    /// The sum of the series whose name and labels contain `part`.
    pub fn metric(&self, part: &str) -> f64 {
        let text = String::from_utf8(self.probe("/metrics").body).unwrap();
        text.lines()
            .filter(|line| !line.starts_with('#') && line.contains(part))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub fn wait_for_jobs(&self) {
        until("the jobs to finish", || {
            self.metric("astrocyte_jobs{") == 0.0
        });
    }

    fn proc_path(&self, file: &str) -> String {
        format!("/proc/{}/{file}", self.process_id())
    }

    pub fn peak_memory_kib(&self) -> usize {
        let status = std::fs::read_to_string(self.proc_path("status")).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn open_files(&self) -> usize {
        std::fs::read_dir(self.proc_path("fd")).unwrap().count()
    }

    pub fn nobody(&self) -> User {
        User::nobody(&self.url)
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            eprintln!(
                "--- the sidecar's log ends:\n{}",
                log.lines().rev().take(15).collect::<Vec<_>>().join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
