//! A Synapse with a real worker: PostgreSQL, Redis, and a router that sends clients' traffic to the
//! worker as Synapse's documentation suggests.

use std::{
    io::Read,
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use super::*;

/// What the worker serves, as parts of a request's first line.
const WORKER_ROUTES: [&str; 9] = [
    "/sync",
    "/send/",
    "/join",
    "/leave",
    "/invite",
    "/redact/",
    "/createRoom",
    "/state/",
    "/whoami",
];

pub struct Workers {
    pub synapse: Synapse,
    /// What a sidecar's `homeserver.url` is to be.
    pub router: Mock,
    lag_ms: Arc<AtomicU64>,
    _processes: [Process; 2],
}

pub fn workers() -> &'static Workers {
    static WORKERS: LazyLock<Workers> = LazyLock::new(Workers::start);
    &WORKERS
}

/// Installs the worker's packages and Redis on first use, and returns their folder.
fn install_for_workers() -> PathBuf {
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("workers-{}", synapse_version()));
    let mut script = Command::new(format!("{ROOT}/tests/support/install_workers.sh"));
    succeed(script.arg(python().get_program()).arg(&folder));
    folder
}

fn start_listening(what: &str, command: &mut Command, port: u16) -> Process {
    let log = folder(what).join("log");
    let mut process = Process::spawn(command, &log);
    until(what, || {
        assert!(
            process.status().is_none(),
            "{what} ended: {}",
            std::fs::read_to_string(&log).unwrap()
        );
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    process
}

/// Copies one direction of a connection. Each piece is passed on `lag_ms` after it came.
fn copy_late(mut from: TcpStream, mut to: TcpStream, lag_ms: Arc<AtomicU64>) {
    let (sender, pieces) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let due = Instant::now() + Duration::from_millis(lag_ms.load(Relaxed));
            let _ = sender.send((due, buffer[..length].to_vec()));
        }
    });
    std::thread::spawn(move || {
        for (due, piece) in pieces {
            sleep(due.saturating_duration_since(Instant::now()));
            let _ = std::io::Write::write_all(&mut to, &piece);
        }
    });
}

/// A port that leads to Redis, and on which what Redis says arrives late.
fn lagging_way_to(redis: u16, lag_ms: Arc<AtomicU64>) -> u16 {
    let entrance = port();
    let listener = TcpListener::bind(("127.0.0.1", entrance)).unwrap();
    std::thread::spawn(move || {
        for worker in listener.incoming().flatten() {
            let redis = TcpStream::connect(("127.0.0.1", redis)).unwrap();
            for stream in [&worker, &redis] {
                stream.set_nodelay(true).unwrap();
            }
            copy_late(
                worker.try_clone().unwrap(),
                redis.try_clone().unwrap(),
                Arc::default(),
            );
            copy_late(redis, worker, lag_ms.clone());
        }
    });
    entrance
}

fn router(main: String, worker: String) -> Mock {
    Mock::start(move |request, wire| {
        let path = request.second_word().split('?').next().unwrap();
        let is_for_worker = path.starts_with("/_matrix/client/")
            && WORKER_ROUTES.iter().any(|route| path.contains(route));
        let address = if is_for_worker { &worker } else { &main };
        match Wire::to(address).write(request.to_bytes()).read() {
            Some(reply) => {
                wire.write(reply.to_bytes());
            }
            None => wire.close(),
        }
    })
}

impl Workers {
    fn start() -> Self {
        let installed = install_for_workers();
        let python = || {
            let mut command = python();
            command.env("PYTHONPATH", installed.join("packages"));
            command
        };
        let (redis_port, worker_port) = (port(), port());
        let mut redis = Command::new(installed.join("redis-server"));
        redis.args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &redis_port.to_string(),
        ]);
        let redis = start_listening("redis", redis.current_dir(folder("redis")), redis_port);

        let replication = folder("replication").join("socket");
        let synapse = Synapse::configure(json!({
            "database": Postgres::shared().database_for_synapse(),
            "redis": { "enabled": true, "host": "127.0.0.1", "port": redis_port },
            "instance_map": { "main": { "path": replication } },
            "auto_accept_invites": { "enabled": true, "only_for_direct_messages": true },
            "rc_delayed_event_mgmt": null,
        }));
        synapse.change_settings(|config| {
            let listener = json!({ "type": "http", "path": replication, "resources": [{ "names": ["replication"] }] });
            config["listeners"].as_array_mut().unwrap().push(listener);
            let config = config.as_object_mut().unwrap();
            config.remove("update_user_directory_from_worker");
        });
        synapse.boot_with(python());

        let lag_ms = Arc::<AtomicU64>::default();
        let settings = json!({
            "worker_app": "synapse.app.generic_worker",
            "worker_name": "clients",
            "worker_log_config": synapse.folder.join("log.yaml"),
            "worker_listeners": [{ "type": "http", "port": worker_port, "bind_addresses": ["127.0.0.1"], "x_forwarded": true, "resources": [{ "names": ["client"] }] }],
            "redis": { "enabled": true, "host": "127.0.0.1", "port": lagging_way_to(redis_port, lag_ms.clone()) },
        });
        std::fs::write(synapse.folder.join("worker.yaml"), settings.to_string()).unwrap();
        let mut worker = python();
        worker.args([
            "-m",
            "synapse.app.generic_worker",
            "-c",
            "homeserver.yaml",
            "-c",
            "worker.yaml",
        ]);
        let worker = start_listening("worker", worker.current_dir(&synapse.folder), worker_port);

        Self {
            router: router(
                synapse.url[7..].to_owned(),
                format!("127.0.0.1:{worker_port}"),
            ),
            synapse,
            lag_ms,
            _processes: [worker, redis],
        }
    }

    /// Makes the worker hear of every change this much later, as on a busy server.
    pub fn set_lag(&self, lag: Duration) {
        self.lag_ms.store(lag.as_millis() as u64, Relaxed);
    }

    /// A sidecar in front of the router.
    pub fn sidecar(&self, settings: &str) -> Sidecar {
        Sidecar::start_through(&self.router.url, &self.synapse, settings)
    }

    /// New users, who go through the sidecar.
    pub fn users<const N: usize>(&self, sidecar: &Sidecar) -> [User; N] {
        std::array::from_fn(|_| self.synapse.register(&unique("user"), false).via(sidecar))
    }
}
