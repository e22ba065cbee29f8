//! The same tests on SQLite and on PostgreSQL.

mod pages;

use std::{
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::join_all;

use super::*;
use crate::matrix::Error;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process(
            rustix::process::Pid::from_child(&self.0),
            rustix::process::Signal::QUIT,
        );
        let _ = self.0.wait();
    }
}

fn postgres(data: &std::path::Path) -> (Server, StoreLocation) {
    let support = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support");
    // This binary is in target/PROFILE/deps.
    let installed = std::env::current_exe()
        .unwrap()
        .ancestors()
        .nth(3)
        .unwrap()
        .join("tmp/postgres");
    assert!(
        Command::new(format!("{support}/install.sh"))
            .arg("postgres")
            .arg(&installed)
            .status()
            .unwrap()
            .success()
    );
    let port = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let mut command = Command::new(format!("{support}/postgres.sh"));
    command
        .arg(installed)
        .arg(data)
        .arg(port.to_string())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    (
        Server(command.spawn().unwrap()),
        StoreLocation::Postgres(format!("postgres://postgres@127.0.0.1:{port}/postgres")),
    )
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..1200 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("it never happened");
}

/// Each test gets two handles on one store, as two processes would have.
async fn run_all(location: &StoreLocation) {
    until(async || Store::open(location).await.is_ok()).await;
    let (one, two) = (
        Store::open(location).await.unwrap(),
        Store::open(location).await.unwrap(),
    );
    records_keep_odd_keys_and_list_by_prefix(&one)
        .await
        .unwrap();
    parallel_updates_lose_nothing(&one, &two).await.unwrap();
    pruning_keeps_the_newest(&one).await.unwrap();
    a_mirror_follows_another_process(&one, &two).await.unwrap();
    a_job_runs_until_it_succeeds_and_then_never_again(&one, &two)
        .await
        .unwrap();
    the_audit_log_is_filtered_and_ordered(&one).await.unwrap();
    pages::lists_follow_the_reports(&one).await.unwrap();
    pages::lists_follow_the_notices(&one).await.unwrap();
    pages::the_audit_log_is_searched_in_pages(&one)
        .await
        .unwrap();
}

#[tokio::test]
async fn on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    run_all(&StoreLocation::Sqlite(folder.path().join("store.db"))).await;
}

#[tokio::test]
async fn on_postgresql() {
    let folder = tempfile::tempdir().unwrap();
    let (_server, location) = postgres(folder.path());
    run_all(&location).await;
}

async fn records_keep_odd_keys_and_list_by_prefix(store: &Store) -> Result<()> {
    let records = store.records::<String>("odd");
    for key in ["a%_ é 1", "a%_ é 2", "ab_ é 3", "'; --"] {
        records.put(key, &format!("{key}\0")).await?;
    }
    records.delete("a%_ é 2").await?;
    assert_eq!(
        records.list("a%_ é").await?,
        [("a%_ é 1".into(), "a%_ é 1\0".into())]
    );
    assert_eq!(
        (records.list("").await?.len(), records.get("missing").await?),
        (3, None)
    );
    Ok(())
}

async fn parallel_updates_lose_nothing(one: &Store, two: &Store) -> Result<()> {
    let add = async |store: &Store| {
        store
            .records::<u32>("counter")
            .update("n", |n| Some(n.unwrap_or(0) + 1))
            .await
    };
    join_all([one, two].repeat(10).into_iter().map(add))
        .await
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    assert_eq!(one.records::<u32>("counter").get("n").await?, Some(20));
    Ok(())
}

async fn pruning_keeps_the_newest(store: &Store) -> Result<()> {
    let records = store.records::<()>("aging");
    for key in ["a", "b", "c"] {
        records.put(key, &()).await?;
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    records.prune(i64::MAX / 2, 2).await?;
    assert_eq!(
        records.list("").await?,
        [("b".into(), ()), ("c".into(), ())]
    );
    records.prune(0, i64::MAX).await?;
    assert_eq!(records.list("").await?, []);
    Ok(())
}

async fn a_mirror_follows_another_process(one: &Store, two: &Store) -> Result<()> {
    let (writer, reader) = (one.mirror::<u32>("shared"), two.mirror::<u32>("shared"));
    writer.settle("early", 1).await?;
    two.follow().await?;
    assert_eq!(reader.get("early").as_deref(), Some(&1));
    writer.settle("late", 2).await?;
    assert_eq!(*reader.settle("late", 3).await?, 2);
    writer.update("early", |_| None).await?;
    until(async || !reader.contains("early")).await;
    assert_eq!(reader.len(), 1);
    Ok(())
}

async fn a_job_runs_until_it_succeeds_and_then_never_again(one: &Store, two: &Store) -> Result<()> {
    static RUNS: [[AtomicUsize; 6]; 2] = [const { [const { AtomicUsize::new(0) }; 6] }; 2];
    let runs = &RUNS[usize::from(one.has_replicas())];
    for store in [one, two] {
        store.work("count", 2, move |job: Job<usize>| async move {
            let is_first_failure = runs[job.payload].fetch_add(1, SeqCst) == 0 && job.payload == 0;
            if is_first_failure {
                Err(Error::Busy("not yet"))
            } else {
                Ok(())
            }
        });
    }
    for index in 0..6usize {
        assert!(
            one.enqueue("count", &format!("job {index}"), &index)
                .await?
        );
    }
    until(async || one.unfinished_jobs().await.unwrap().is_empty()).await;
    assert!(!two.enqueue("count", "job 1", &1).await?);
    assert_eq!(two.jobs_named("job 1").await?, [("job 1".to_owned(), true)]);
    assert_eq!(
        [
            two.jobs_named("job ").await?.len(),
            two.jobs_named("j_b").await?.len()
        ],
        [6, 0]
    );
    assert_eq!(
        runs.each_ref().map(|count| count.load(SeqCst)),
        [2, 1, 1, 1, 1, 1]
    );
    until(async || {
        one.prune_jobs(0).await.is_ok() && one.job::<usize>("job 0").await.unwrap().is_none()
    })
    .await;
    Ok(())
}

async fn the_audit_log_is_filtered_and_ordered(store: &Store) -> Result<()> {
    for (action, subject) in [
        ("first", "!a"),
        ("other", "!b"),
        ("second", "!a"),
        ("third", "!a"),
    ] {
        store.audit("@admin", action, subject).await?;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    let actions: Vec<_> = store
        .audit_entries(Some("!a"), 2)
        .await?
        .into_iter()
        .map(|entry| entry.action)
        .collect();
    assert_eq!(
        (actions, store.audit_entries(None, 10).await?.len()),
        (vec!["second".to_owned(), "third".into()], 4)
    );
    Ok(())
}
