//! PostgreSQL as operators have it: behind a pooler, and with a role that lacks a right.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::harness::*;

/// All that a session can leave to the next client of its connection.
const SESSION_STATE: &str = "SELECT concat_ws(' ', pg_backend_pid(), \
    (SELECT string_agg(name || '=' || setting, ' ') FROM pg_settings WHERE setting <> reset_val), \
    (SELECT string_agg(statement, ' ') FROM pg_prepared_statements), \
    (SELECT string_agg(channel, ' ') FROM pg_listening_channels() AS channel), \
    (SELECT COUNT(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))";

fn on(store: &str) -> Sidecar {
    let settings = format!("[store]\nurl = '{store}'");
    Sidecar::configure(&home().synapse.url, home().admin.clone(), &settings)
}

/// What the server says as it exits. One that serves instead fails the test.
fn refused_start(sidecar: &Sidecar) -> String {
    let log = sidecar.folder.join(unique("start"));
    let mut process = Process::spawn(&mut sidecar.command(&[]), &log);
    let status = eventually("the start to be refused", || {
        let health = http().get(format!("{}/healthz", sidecar.internal)).send();
        assert!(health.is_err(), "the server has started");
        process.status()
    });
    assert_eq!(status.code(), Some(1));
    std::fs::read_to_string(log).unwrap()
}

/// What `doctor` finds of the store.
fn diagnosis(sidecar: &Sidecar) -> Value {
    let output = sidecar.command(&["doctor", "--json"]).output().unwrap();
    let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
    findings.find("check", "store").clone()
}

#[track_caller]
fn failed_diagnosis(sidecar: &Sidecar) -> String {
    let finding = diagnosis(sidecar);
    assert_eq!(finding["result"], "failed", "{finding}");
    finding["detail"].text()
}

#[track_caller]
fn assert_says(said: &str, parts: &[&str]) {
    assert!(
        parts.iter().all(|part| said.contains(part)),
        "{parts:?} in {said}"
    );
    for wrong in [PgBouncer::PASSWORD, "there is no store"] {
        assert!(!said.contains(wrong), "{said}");
    }
}

#[track_caller]
fn assert_blames_pooling(said: &str) {
    assert_says(
        said,
        &["`store.url`", "transaction pooling", "pool_mode = session"],
    );
}

fn assert_block_travels(from: &Sidecar, to: &Sidecar) {
    let blocks = || to.metric(r#"records{kind="blocks"}"#);
    let before = blocks();
    let room = format!("!{}:example.org", unique("pooled"));
    home().admin.via(from).block(&room, true);
    until("the other replica to know", || blocks() == before + 1.0);
}

#[test]
fn replicas_and_commands_work_through_pgbouncer_as_it_comes() {
    let database = Postgres::shared().database();
    let pooler = PgBouncer::before(&database, "");
    let [one, two] = [(); 2].map(|()| on(&pooler.url).booted());
    assert_block_travels(&one, &two);
    assert_eq!(one.run(&["audit", "room.block"]).list().len(), 1);
    assert_eq!(diagnosis(&one)["result"], "ok");

    // Replicas count each other by name, and the pooler keeps a dead one's connection open.
    let replicas = "SELECT COUNT(*)::TEXT FROM pg_stat_activity \
        WHERE datname = current_database() AND application_name LIKE 'astrocyte replica%'";
    assert_eq!(select(&database, replicas), "2");
    two.kill();
    until("one replica to be left", || {
        select(&database, replicas) == "1"
    });
    two.boot();
    assert_block_travels(&two, &one);
}

#[test]
fn the_stores_sessions_have_their_time_limit_with_and_without_a_pooler() {
    let database = Postgres::shared().database();
    let pooler = PgBouncer::before(&database, "");
    on(&database).booted().stop();
    let column = "ALTER TABLE records ADD time_limit TEXT DEFAULT current_setting('idle_in_transaction_session_timeout')";
    assert!(execute(&database, column));
    for store in [&database, &pooler.url] {
        assert!(execute(
            &database,
            "DELETE FROM records WHERE kind = 'probe'"
        ));
        assert_eq!(diagnosis(&on(store))["result"], "ok");
        let limit = "SELECT time_limit FROM records WHERE kind = 'probe'";
        assert_eq!(select(&database, limit), "5s");
    }
}

#[test]
fn transaction_pooling_is_named_at_every_entry_and_nothing_is_left_on_its_connection() {
    let sqlite = on("sqlite:old.db").booted();
    sqlite.stop();
    let file = sqlite.folder.join("old.db");
    for mode in [
        "pool_mode = transaction",
        "pool_mode = transaction\nignore_startup_parameters = extra_float_digits",
        "pool_mode = statement",
    ] {
        let database = Postgres::shared().database();
        let pooler = PgBouncer::before(&database, &format!("{mode}\ndefault_pool_size = 1"));
        let sidecar = on(&format!("{}?application_name=sidecar", pooler.url));
        let state = select(&pooler.url, SESSION_STATE);
        let refusals = [
            refused_start(&sidecar),
            failed_diagnosis(&sidecar),
            fail(&mut sidecar.command(&["audit"])),
            fail(&mut sidecar.command(&["store", "migrate", "--from", file.to_str().unwrap()])),
            fail(&mut sqlite.command(&["store", "migrate", "--to", &pooler.url])),
        ];
        assert_eq!(select(&pooler.url, SESSION_STATE), state);
        refusals.iter().for_each(|said| assert_blames_pooling(said));
        assert!(!execute(&database, "SELECT FROM migrations"));
        // It reads only the file.
        succeed(&mut sidecar.command(&["check"]));
    }
}

#[test]
fn transaction_pooling_is_found_in_a_larger_pool_whether_idle_or_busy() {
    for order in [
        "",
        "server_round_robin = 1",
        "server_reset_query_always = 1",
    ] {
        let settings = format!("pool_mode = transaction\n{order}");
        let pooler = PgBouncer::before(&Postgres::shared().database(), &settings);
        let sidecar = on(&pooler.url);
        let refusals =
            || [(); 10].map(|()| printed(&sidecar.command(&["audit"]).output().unwrap()));
        in_parallel(0..4, |_| execute(&pooler.url, "SELECT pg_sleep(0.3)"));
        let while_idle = refusals();

        let is_done = AtomicBool::new(false);
        let while_busy = std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while !is_done.load(Relaxed) {
                        assert!(execute(&pooler.url, "SELECT pg_sleep(0.002)"));
                    }
                });
            }
            let said = refusals();
            is_done.store(true, Relaxed);
            said
        });
        for said in while_idle.iter().chain(&while_busy) {
            assert_blames_pooling(said);
        }
    }
}

#[test]
fn a_pooler_that_comes_back_in_transaction_mode_is_named_and_left_alone() {
    let mut pooler = PgBouncer::before(&Postgres::shared().database(), "");
    let sidecar = on(&pooler.url).booted();
    pooler.restart("pool_mode = transaction\ndefault_pool_size = 1");
    until("the cause to be logged", || {
        sidecar.log().contains("transaction pooling")
    });
    assert_eq!(sidecar.probe("/readyz").ok()["store"], false);
    let state = select(&pooler.url, SESSION_STATE);
    assert!(
        !state.contains("enable_sort") && !state.contains("astrocyte") && !state.contains("SELECT"),
        "{state}"
    );
    assert_blames_pooling(&sidecar.log());

    pooler.restart("");
    until("a healthy store", || sidecar.metric("store_up") == 1.0);
}

#[test]
fn a_session_pool_that_is_too_small_is_not_taken_for_transaction_pooling() {
    let pooler = PgBouncer::before(&Postgres::shared().database(), "default_pool_size = 1");
    let said = refused_start(&on(&pooler.url));
    assert_says(&said, &["`store.url`", "pool_size"]);
    assert!(!said.contains("transaction pooling"), "{said}");

    // This one has room for the check, and runs out later.
    let pooler = PgBouncer::before(&Postgres::shared().database(), "default_pool_size = 3");
    let sidecar = on(&pooler.url);
    let _server = Process::spawn(&mut sidecar.command(&[]), &sidecar.folder.join("log"));
    until("the cause to be logged", || {
        sidecar.log().contains("pool_size")
    });
}

#[test]
fn options_that_the_pooler_refuses_are_traced_to_the_url() {
    let database = Postgres::shared().database();
    let pooler = PgBouncer::before(&database, "");
    let options = "?options=-c%20work_mem%3D8MB";
    let said = refused_start(&on(&format!("{}{options}", pooler.url)));
    assert_says(&said, &["`options`", "`store.url`", "ALTER ROLE"]);
    on(&format!("{database}{options}")).boot();
}

/// A new database, and a new role that owns nothing in it.
struct Guest {
    database: String,
    role: String,
    sidecar: Sidecar,
}

impl Guest {
    fn new() -> Self {
        let (database, role) = (Postgres::shared().database(), unique("guest"));
        let url = database.replace("postgres@", &format!("{role}:{}@", PgBouncer::PASSWORD));
        let guest = Self {
            sidecar: on(&url),
            database,
            role,
        };
        // Before PostgreSQL 15, everyone may create tables.
        guest.admin("CREATE ROLE GUEST LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
        guest
    }

    /// Runs SQL as the superuser. `GUEST` stands for the role.
    #[track_caller]
    fn admin(&self, sql: &str) {
        assert!(
            execute(&self.database, &sql.replace("GUEST", &self.role)),
            "{sql}"
        );
    }

    /// Asserts that `doctor`, a command and the server all say this.
    #[track_caller]
    fn is_told(&self, parts: &[&str]) {
        for said in [
            failed_diagnosis(&self.sidecar),
            fail(&mut self.sidecar.command(&["audit"])),
            refused_start(&self.sidecar),
        ] {
            assert_says(&said.replace(&self.role, "GUEST"), parts);
        }
    }

    /// Runs the statement that `doctor` advises.
    #[track_caller]
    fn follow_advice(&self) {
        let said = failed_diagnosis(&self.sidecar);
        self.admin(said.rsplit('`').nth(1).unwrap());
    }

    #[track_caller]
    fn works(&self) {
        self.sidecar.boot();
        assert_eq!(diagnosis(&self.sidecar)["result"], "ok");
        self.sidecar.stop();
    }
}

#[test]
fn a_role_that_may_not_create_tables_is_told_so() {
    for more in ["", "REVOKE USAGE ON SCHEMA public FROM PUBLIC"] {
        let guest = Guest::new();
        guest.admin(more);
        guest.is_told(&["GUEST", "`store.url`", "may not create", "tables"]);
        guest.follow_advice();
        assert!(failed_diagnosis(&guest.sidecar).contains("there is no store"));
        assert!(!execute(&guest.database, "SELECT FROM migrations"));
        guest.works();
    }
}

#[test]
fn a_role_that_may_not_create_functions_is_told_so() {
    let guest = Guest::new();
    guest.admin(
        "GRANT CREATE ON SCHEMA public TO GUEST; REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC",
    );
    guest.is_told(&["GUEST", "may not create functions"]);
    guest.follow_advice();
    guest.works();
}

#[test]
fn a_read_only_database_without_a_store_is_named() {
    let guest = Guest::new();
    guest.admin("GRANT CREATE ON SCHEMA public TO GUEST; ALTER ROLE GUEST SET default_transaction_read_only = on");
    guest.is_told(&["`store.url`", "read-only", "default_transaction_read_only"]);
}

#[test]
fn a_role_needs_rights_on_anothers_tables_and_no_more() {
    let guest = Guest::new();
    on(&guest.database).booted().stop();
    guest.is_told(&["GUEST", "may not use", "records"]);
    guest.follow_advice();
    guest.admin("REVOKE UPDATE, DELETE ON audit FROM GUEST");
    guest.works();

    // A trial write touches none of these, and reading still works.
    for right in ["INSERT ON audit", "UPDATE ON jobs", "DELETE ON lists"] {
        guest.admin(&format!("REVOKE {right} FROM GUEST"));
        let table = right.rsplit(' ').next().unwrap();
        assert_says(&failed_diagnosis(&guest.sidecar), &["may not use", table]);
        guest.sidecar.run(&["audit"]);
        guest.follow_advice();
    }
    guest.works();

    guest.admin("REVOKE USAGE ON SCHEMA public FROM PUBLIC");
    guest.is_told(&["GUEST", "GRANT USAGE"]);
}

#[test]
fn a_role_that_may_not_upgrade_anothers_tables_is_told_so() {
    // The first lacks indexes, and the second only the lists and their triggers.
    for fixture in [
        include_str!("../../fixtures/format-2.sql"),
        include_str!("../../fixtures/format-3.sql"),
    ] {
        let guest = Guest::new();
        assert!(execute(&guest.database, fixture));
        guest.admin("GRANT CREATE ON SCHEMA public TO GUEST; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO GUEST");
        guest.is_told(&["GUEST", "may not create indexes and triggers"]);
        guest.follow_advice();
        assert_eq!(diagnosis(&guest.sidecar)["result"], "ok");
    }
}
