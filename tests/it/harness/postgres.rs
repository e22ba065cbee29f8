//! A real PostgreSQL.

use std::{path::PathBuf, process::Command, sync::Mutex};

use sqlx::{AssertSqlSafe, Connection, PgConnection};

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

/// Runs SQL on a store, and says whether that worked.
pub fn execute(url: &str, sql: &str) -> bool {
    let sql = || sqlx::raw_sql(AssertSqlSafe(sql.to_owned()));
    let run = async {
        match url.starts_with("postgres") {
            true => sql()
                .execute(&mut PgConnection::connect(url).await?)
                .await
                .map(drop),
            false => sql()
                .execute(&mut sqlx::SqliteConnection::connect(url).await?)
                .await
                .map(drop),
        }
    };
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(run)
        .is_ok()
}
