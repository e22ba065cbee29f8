//! The store's files: stopping, copying, backing up and restoring.

use std::{fs, path::PathBuf};

use sqlx::Connection;

use crate::harness::*;

fn store_of(sidecar: &Sidecar) -> PathBuf {
    sidecar.folder.join("astrocyte.db")
}

fn path(sidecar: &Sidecar, name: &str) -> String {
    sidecar.folder.join(name).to_str().unwrap().to_owned()
}

/// The names of the store's file and of those beside it that start like it.
fn files(sidecar: &Sidecar) -> Vec<String> {
    let names = fs::read_dir(&sidecar.folder)
        .unwrap()
        .map(|file| file.unwrap().file_name());
    names
        .map(|name| name.into_string().unwrap())
        .filter(|name| name.starts_with("astrocyte.db"))
        .collect()
}

/// Blocks a new room through the server.
fn block(sidecar: &Sidecar) -> String {
    let room = format!("!{}:example.org", unique("stored"));
    home().admin.via(sidecar).block(&room, true);
    room
}

/// The rooms whose blocks are in the audit log, oldest first.
fn blocks(sidecar: &Sidecar) -> Vec<String> {
    sidecar
        .run(&["audit", "room.block"])
        .list()
        .iter()
        .map(|entry| entry["subject"].text())
        .collect()
}

fn unstarted(settings: &str) -> Sidecar {
    Sidecar::configure(&home().synapse.url, home().admin.clone(), settings)
}

/// Runs `work` while another program has the store open, and has run `sql` on it.
fn while_open<T>(sidecar: &Sidecar, sql: &'static str, work: impl FnOnce() -> T) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let url = format!("sqlite://{}", store_of(sidecar).display());
    let mut connection = runtime
        .block_on(sqlx::SqliteConnection::connect(&url))
        .unwrap();
    runtime
        .block_on(sqlx::raw_sql(sql).execute(&mut connection))
        .unwrap();
    let outcome = work();
    runtime.block_on(connection.close()).unwrap();
    outcome
}

/// Kills the server just after a block that is in the write-ahead log alone.
fn kill_with_a_log(sidecar: &Sidecar) -> String {
    let saved = ["astrocyte.db", "astrocyte.db-wal"]
        .map(|name| (path(sidecar, name), path(sidecar, &format!("saved-{name}"))));
    // A reader keeps the server from folding the log in. It does so itself when it closes.
    let room = while_open(sidecar, "BEGIN; SELECT * FROM audit", || {
        let room = block(sidecar);
        sidecar.kill();
        // Copied by another process, since closing the file here would drop the reader's locks.
        saved.iter().for_each(|(file, copy)| {
            drop(succeed(std::process::Command::new("cp").args([file, copy])))
        });
        room
    });
    saved
        .iter()
        .for_each(|(file, copy)| fs::rename(copy, file).unwrap());
    room
}

#[test]
fn a_stop_and_a_commands_end_leave_one_whole_file() {
    let (sidecar, elsewhere) = (home().another(""), unstarted(""));
    let mut rooms = vec![block(&sidecar)];
    sidecar.stop();
    assert_eq!(files(&sidecar), ["astrocyte.db"]);
    assert!(!sidecar.log().contains("ERROR"), "{}", sidecar.log());

    rooms.push(format!("!{}:example.org", unique("stored")));
    sidecar.run(&["room", "block", &rooms[1]]);
    assert_eq!(files(&sidecar), ["astrocyte.db"]);
    fail(&mut sidecar.command(&["room", "info", "no room"]));
    assert_eq!(files(&sidecar), ["astrocyte.db"]);

    sidecar.boot();
    while_open(&sidecar, "SELECT * FROM audit", || {
        rooms.push(block(&sidecar));
        sidecar.stop();
        fs::copy(store_of(&sidecar), store_of(&elsewhere)).unwrap();
    });
    assert_eq!(blocks(&elsewhere), rooms);
}

#[test]
fn a_backup_of_a_running_server_restores_once_it_has_stopped() {
    let sidecar = home().another("");
    let (first, backup) = (block(&sidecar), path(&sidecar, "it's a backup?.db"));
    sidecar.run(&["store", "backup", &backup]);
    assert!(fail(&mut sidecar.command(&["store", "backup", &backup])).contains("name a new file"));
    let restore = ["store", "restore", &backup];
    assert!(fail(&mut sidecar.command(&restore)).contains("stop the server"));
    let second = kill_with_a_log(&sidecar);

    let previous = sidecar.run(&restore)["previous"].text();
    assert_eq!(blocks(&sidecar), [first.as_str()]);
    assert_eq!(
        sidecar.run(&["audit", "store.restore"])[0]["subject"],
        backup
    );
    assert_eq!(files(&sidecar).len(), 2, "{:?}", files(&sidecar));
    let refusal = while_open(&sidecar, "SELECT * FROM audit", || {
        fail(&mut sidecar.command(&restore))
    });
    assert!(refusal.contains("is in use"), "{refusal}");

    sidecar.run(&["store", "restore", &previous]);
    sidecar.boot();
    assert_eq!(blocks(&sidecar), [first, second]);
}

#[test]
fn a_log_is_replayed_over_its_own_file_and_over_no_other() {
    let sidecar = home().another("");
    let mut rooms = vec![kill_with_a_log(&sidecar)];
    sidecar.boot();
    assert_eq!(blocks(&sidecar), rooms);
    assert!(!sidecar.log().contains("not replayed"));

    sidecar.stop();
    let (copy, backup) = (path(&sidecar, "copy.db"), path(&sidecar, "backup.db"));
    fs::copy(store_of(&sidecar), &copy).unwrap();
    sidecar.boot();
    rooms.push(block(&sidecar));
    sidecar.run(&["store", "backup", &backup]);
    for (replacement, expected) in [(backup, &rooms[..]), (copy, &rooms[..1])] {
        kill_with_a_log(&sidecar);
        fs::copy(replacement, store_of(&sidecar)).unwrap();
        sidecar.boot();
        assert_eq!(blocks(&sidecar), expected);
    }
    assert_eq!(
        files(&sidecar)
            .iter()
            .filter(|name| name.contains("-wal.stale-"))
            .count(),
        2
    );
}

#[test]
fn a_damaged_file_is_neither_served_nor_restored_from() {
    let sidecar = home().another("");
    let (room, backup, bad) = (
        block(&sidecar),
        path(&sidecar, "backup.db"),
        path(&sidecar, "bad.db"),
    );
    sidecar.run(&["store", "backup", &backup]);
    sidecar.stop();
    let whole = fs::read(store_of(&sidecar)).unwrap();
    let mut overwritten = whole.clone();
    // The last pages belong to tables that a start does not read.
    overwritten[whole.len() - 3 * 4096..].fill(0x55);
    let damaged = [
        overwritten,
        whole[..whole.len() / 2].to_vec(),
        b"not a database".repeat(50),
    ];
    for bytes in damaged.iter().chain([&Vec::new()]) {
        fs::write(&bad, bytes).unwrap();
        let refusal = fail(&mut sidecar.command(&["store", "restore", &bad]));
        assert!(
            refusal.contains("nothing was restored") && refusal.contains("bad.db"),
            "{refusal}"
        );
        assert!(fs::read(store_of(&sidecar)).unwrap() == whole);
        assert_eq!(files(&sidecar), ["astrocyte.db"]);
    }
    for bytes in damaged {
        fs::write(store_of(&sidecar), &bytes).unwrap();
        let refusal = fail(&mut sidecar.command(&[]));
        assert!(
            refusal.contains("is damaged") && refusal.contains("store restore"),
            "{refusal}"
        );
        assert!(fs::read(store_of(&sidecar)).unwrap() == bytes);
        sidecar.run(&["store", "restore", &backup]);
        assert_eq!(blocks(&sidecar), [room.as_str()]);
    }
}

#[test]
fn no_command_creates_a_store() {
    let database = Postgres::shared().database();
    let (sqlite, postgres) = (
        unstarted(""),
        unstarted(&format!("[store]\nurl = '{database}'")),
    );
    for sidecar in [&sqlite, &postgres] {
        for command in [
            &["audit"][..],
            &["notice", "list"],
            &["report", "list"],
            &["room", "list-blocked"],
            &["room", "block", "!never:example.org"],
            &[
                "store",
                "migrate",
                "--to",
                &format!("sqlite:{}", path(sidecar, "astrocyte.db.new")),
            ],
        ] {
            let refusal = fail(&mut sidecar.command(command));
            assert!(refusal.contains("there is no"), "{refusal}");
        }
        assert_eq!(files(sidecar), [""; 0]);
    }
    assert!(!execute(&database, "SELECT * FROM migrations"));
    let backup = path(&sqlite, "astrocyte.db.backup");
    assert!(fail(&mut sqlite.command(&["store", "backup", &backup])).contains("there is no store"));
    assert_eq!(files(&sqlite), [""; 0]);
    assert!(fail(&mut postgres.command(&["store", "backup", &backup])).contains("pg_dump"));
    assert!(fail(&mut postgres.command(&["store", "restore", &backup])).contains("pg_restore"));
}

#[test]
fn an_empty_file_is_not_taken_for_a_new_store() {
    let sidecar = unstarted("");
    for bytes in ["", "\n"] {
        fs::write(store_of(&sidecar), bytes).unwrap();
        let refusal = fail(&mut sidecar.command(&[]));
        assert!(refusal.contains("astrocyte.db is empty"), "{refusal}");
        assert_eq!(fs::read_to_string(store_of(&sidecar)).unwrap(), bytes);
        assert_eq!(files(&sidecar), ["astrocyte.db"]);
    }
    fs::remove_file(store_of(&sidecar)).unwrap();
    sidecar.boot();
}

#[test]
fn migrating_from_a_backup_leaves_the_backup_as_it_is() {
    let (sidecar, place) = (unstarted(""), folder("backups"));
    let backup = place.join("old.db");
    let url = format!("sqlite://{}?mode=rwc", backup.display());
    assert!(execute(&url, include_str!("../../fixtures/format-1.sql")));
    let before = fs::read(&backup).unwrap();
    sidecar.run(&["store", "migrate", "--from", backup.to_str().unwrap()]);
    assert_eq!(blocks(&sidecar)[0], "!blocked:x");
    assert!(fs::read(&backup).unwrap() == before);
    assert_eq!(fs::read_dir(place).unwrap().count(), 1);
}

#[test]
fn a_large_store_is_checked_while_it_serves() {
    let sidecar = unstarted("").booted();
    sidecar.stop();
    let fill = "CREATE TABLE padding AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000) \
        SELECT zeroblob(2000) FROM n";
    while_open(&sidecar, fill, || ());
    sidecar.boot();
    until("the check", || sidecar.log().contains("found no damage"));
    block(&sidecar);
    sidecar.stop();
    assert_eq!(files(&sidecar), ["astrocyte.db"]);

    let mut bytes = fs::read(store_of(&sidecar)).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle..middle + 3 * 4096].fill(0x55);
    fs::write(store_of(&sidecar), bytes).unwrap();
    // The server exits if the check ends before its start does, and otherwise stops using the store.
    let log = sidecar.folder.join("damaged.log");
    let mut process = Process::spawn(&mut sidecar.command(&[]), &log);
    until("the damage to be found", || {
        fs::read_to_string(&log).unwrap().contains("is damaged")
    });
    until("the store to be given up", || {
        let readiness = http().get(format!("{}/readyz", sidecar.internal)).send();
        readiness.is_ok_and(|reply| Answer::of(reply).json["store"] == false)
            || process.status().is_some_and(|status| !status.success())
    });
}
