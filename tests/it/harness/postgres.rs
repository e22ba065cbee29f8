//! A real PostgreSQL, and a real PgBouncer.

use std::{path::PathBuf, process::Command, sync::Mutex};

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row, postgres::PgConnectOptions};

use super::*;

pub struct Postgres {
    folder: PathBuf,
    port: u16,
    process: Mutex<Option<Process>>,
}

impl Postgres {
    pub fn start() -> Self {
        let postgres = Self {
            folder: folder("postgres"),
            port: port(),
            process: Mutex::default(),
        };
        postgres.boot();
        postgres
    }

    pub fn shared() -> &'static Self {
        static SHARED: std::sync::LazyLock<Postgres> = std::sync::LazyLock::new(Postgres::start);
        &SHARED
    }

    pub fn boot(&self) {
        let (mut command, log) = (
            Command::new(format!("{ROOT}/tests/support/postgres.sh")),
            self.folder.join("log"),
        );
        command
            .arg(install("postgres", "postgres", ""))
            .arg(&self.folder)
            .arg(self.port.to_string());
        let mut process = Process::spawn(&mut command, &log);
        until("PostgreSQL to start", || {
            assert!(
                process.status().is_none(),
                "PostgreSQL ended: {}",
                std::fs::read_to_string(&log).unwrap()
            );
            execute(&self.url("postgres"), "SELECT 1")
        });
        *self.process.lock().unwrap() = Some(process);
    }

    /// Its immediate shutdown, which is a crash to its clients.
    pub fn stop(&self) {
        let process = self.process.lock().unwrap().take().unwrap();
        process.signal(Signal::QUIT);
        process.wait();
    }

    fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    /// Synapse's `database` setting for a new, empty database.
    pub fn database_for_synapse(&self) -> Value {
        let url = self.database();
        let name = url.rsplit('/').next().unwrap();
        json!({ "name": "psycopg2", "args": { "user": "postgres", "host": "127.0.0.1", "port": self.port, "dbname": name, "cp_min": 1, "cp_max": 5 } })
    }

    /// The URL of a new, empty database.
    pub fn database(&self) -> String {
        let name = unique("store");
        until("a new database", || {
            execute(&self.url("postgres"), &format!("CREATE DATABASE {name}"))
        });
        self.url(&name)
    }
}

/// A pooler in front of one database, with PgBouncer's own defaults.
pub struct PgBouncer {
    /// Leads to the database through the pooler. It has `PASSWORD` in it.
    pub url: String,
    folder: PathBuf,
    port: u16,
    database: String,
    process: Option<Process>,
}

impl PgBouncer {
    pub const PASSWORD: &str = "pooler-secret";

    /// `database` is a URL from `Postgres::database`. `settings` are lines for `[pgbouncer]`.
    pub fn before(database: &str, settings: &str) -> Self {
        let (server, name) = database.rsplit_once('/').unwrap();
        let (_, server_port) = server.rsplit_once(':').unwrap();
        let port = port();
        let mut pooler = Self {
            url: format!(
                "postgres://postgres:{}@127.0.0.1:{port}/{name}",
                Self::PASSWORD
            ),
            folder: folder("pgbouncer"),
            port,
            database: format!("{name} = host=127.0.0.1 port={server_port}"),
            process: None,
        };
        pooler.restart(settings);
        pooler
    }

    pub fn restart(&mut self, settings: &str) {
        self.process = None;
        let [file, users, log] =
            ["pgbouncer.ini", "users", "log"].map(|name| self.folder.join(name));
        let config = format!(
            "[databases]\n{}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\nauth_file = {}\n{settings}\n",
            self.database,
            self.port,
            users.display()
        );
        std::fs::write(&file, config).unwrap();
        std::fs::write(users, format!("\"postgres\" \"{}\"\n", Self::PASSWORD)).unwrap();
        let mut command = Command::new(format!("{ROOT}/tests/support/pgbouncer.sh"));
        command
            .arg(concat!(env!("CARGO_TARGET_TMPDIR"), "/pgbouncer"))
            .arg(file);
        let mut process = Process::spawn(&mut command, &log);
        until("PgBouncer to start", || {
            assert!(
                process.status().is_none(),
                "PgBouncer ended: {}",
                std::fs::read_to_string(&log).unwrap()
            );
            execute(&self.url, "SELECT 1")
        });
        self.process = Some(process);
    }
}

/// The one text that a query on PostgreSQL gives. It prepares no statement, which a pooler would keep.
pub fn select(url: &str, sql: &str) -> String {
    block_on(async {
        let mut connection = connect(url).await.unwrap();
        let row = sqlx::raw_sql(AssertSqlSafe(sql))
            .fetch_one(&mut connection)
            .await;
        row.unwrap().get(0)
    })
}

/// PgBouncer refuses the `extra_float_digits` that sqlx asks for by default.
async fn connect(url: &str) -> sqlx::Result<PgConnection> {
    let options = url.parse::<PgConnectOptions>()?.extra_float_digits(None);
    PgConnection::connect_with(&options).await
}

/// Runs SQL on a store, and says whether that worked.
pub fn execute(url: &str, sql: &str) -> bool {
    let sql = || sqlx::raw_sql(AssertSqlSafe(sql.to_owned()));
    let run = async {
        match url.starts_with("postgres") {
            true => sql().execute(&mut connect(url).await?).await.map(drop),
            false => sql()
                .execute(&mut sqlx::SqliteConnection::connect(url).await?)
                .await
                .map(drop),
        }
    };
    block_on(run).is_ok()
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(work)
}
