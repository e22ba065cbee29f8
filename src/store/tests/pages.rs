//! The lists and the audit log's search, which `run_all` tries on both databases.

use serde_json::{Value, json};

use super::super::*;

/// The keys on all pages of a list.
async fn keys(store: &Store, list: List, about: &str) -> Result<Vec<String>> {
    let (mut keys, mut after) = (Vec::new(), None);
    loop {
        let page: Page<(String, Value)> = store.list_page(list, about, after.as_ref()).await?;
        keys.extend(page.items.into_iter().map(|(key, _)| key));
        after = page.next;
        if after.is_none() {
            return Ok(keys);
        }
    }
}

/// Each subject in the inbox as its newest report, its number of reports and its oldest time.
async fn inbox(store: &Store, except: &str) -> Result<Vec<String>> {
    let page = store.overviews::<Value>(List::Inbox, except, None).await?;
    let rows = page.map(|it| format!("{} {} {}", it.newest_key, it.size, it.oldest_at));
    Ok(rows.items)
}

pub async fn lists_follow_the_reports(store: &Store) -> Result<()> {
    let reports = store.records::<Value>("report");
    // Pairs have the same time, so some page ends between two such.
    for number in 0..120 {
        let report =
            json!({ "entity": "$e", "sender": "@a:x", "created_at": number / 2, "closure": null });
        reports.put(&format!("a{number:03}"), &report).await?;
    }
    let long = String::from_iter((0..4000).map(|_| fastrand::alphanumeric()));
    let odd = json!({ "entity": long, "created_at": 58, "failure": "\0 \\u0000" });
    reports.put("long", &odd).await?;
    let banned = json!({ "entity": "@b:x", "created_at": 99, "shadow_banned": true });
    reports.put("banned", &banned).await?;

    let expected = Vec::from_iter((0..120).rev().map(|number| format!("a{number:03}")));
    assert_eq!(keys(store, List::Reports, "@a:x").await?, expected);
    assert_eq!(keys(store, List::Reports, &long).await?, ["long"]);
    assert!(keys(store, List::Reports, "\0").await?.is_empty());
    assert_eq!(
        store.count_listed(List::OpenReports).await?.to_string(),
        "99+"
    );
    assert_eq!(inbox(store, "").await?, ["a119 120 0", "long 1 58"]);
    assert_eq!(inbox(store, "@a:x").await?, ["long 1 58"]);

    let close = |report: Option<Value>| {
        let mut report = report?;
        report["closure"] = json!({ "decision": "resolved" });
        Some(report)
    };
    for key in ["a119", "a118", "a117", "a116", "a000", "a001"] {
        reports.update(key, close).await?;
    }
    assert_eq!(inbox(store, "").await?, ["long 1 58", "a115 114 1"]);
    reports.delete("long").await?;
    assert_eq!(
        store.count_overviews(List::Inbox, "").await?.to_string(),
        "1"
    );
    assert_eq!(keys(store, List::Reports, "").await?.len(), 121);
    assert_eq!(keys(store, List::OpenReports, "").await?.len(), 115);
    Ok(())
}

pub async fn lists_follow_the_notices(store: &Store) -> Result<()> {
    for (room, mut record) in [
        ("!forged", json!({ "genuine": false, "answered_at": 5 })),
        ("!old", json!({ "answered_at": 5, "recipient": "@a:x" })),
        (
            "!released",
            json!({ "answered_at": 5, "released_singly_at": 6 }),
        ),
        ("!replied", json!({ "answered_at": 5, "awaits": "nothing" })),
        (
            "!waits",
            json!({ "awaits": { "reply": { "since": 7, "latest": 8 } } }),
        ),
    ] {
        record["genuine"] = (record["genuine"] != false).into();
        record["created_at"] = 1.into();
        store.records("notice_room").put(room, &record).await?;
    }
    assert_eq!(
        keys(store, List::WaitingNotices, "").await?,
        ["!waits", "!old"]
    );
    assert_eq!(keys(store, List::Notices, "@a:x").await?, ["!old"]);
    assert_eq!(store.count_listed(List::Notices).await?.get(), 4);

    let deliveries = store.records::<Value>("notice_delivery");
    for (key, outcome) in [
        ("b 1 @a:x", Value::Null),
        ("b 1 @a:x", json!({ "result": "sent" })),
        ("b 1 @b:x", json!({ "result": "sent" })),
        ("b 1 @c:x", json!({ "result": "failed" })),
        ("b 1 @d:x", Value::Null),
        ("b 12 @a:x", json!({ "result": "sent" })),
    ] {
        deliveries.put(key, &json!({ "outcome": outcome })).await?;
    }
    let runs = ["b 1 ", "b 12 ", "b 2 "].map(String::from);
    let sent = store.list_sizes(List::Sent, &runs).await?;
    assert_eq!(
        runs.map(|run| sent.get(&run).copied()),
        [Some(2), Some(1), None]
    );
    assert_eq!(keys(store, List::Failed, "b 1 ").await?, ["b 1 @c:x"]);
    Ok(())
}

pub async fn the_audit_log_is_searched_in_pages(store: &Store) -> Result<()> {
    store.audit("@First:x", "rare.action", "100%_sure!").await?;
    let long = String::from_iter((0..4000).map(|_| fastrand::alphanumeric()));
    store.audit("@long:x", "rare.other", &long).await?;
    let newer = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1100) \
        INSERT INTO audit SELECT 'id' || i, NOW_MS + 1000, '@busy:x', 'room.block', '!room' || i FROM n";
    store.database.execute(newer, &[]).await?;

    // How many entries match, and on how many pages.
    let count = async |text: &str, actor: &str| {
        let query = AuditQuery {
            text: text.into(),
            actor: actor.into(),
            ..AuditQuery::default()
        };
        let (mut entries, mut pages, mut after) = (0, 0, None);
        while pages == 0 || after.is_some() {
            let page = store.search_audit(&query, after.as_ref()).await.unwrap();
            entries += page.items.len();
            pages += 1;
            after = page.next;
        }
        (entries, pages)
    };
    assert_eq!(count("room.block", "").await, (1100, 44));
    assert_eq!(count("BUSY", "").await, (1100, 44));
    assert_eq!(count("", "@busy:x").await, (1100, 44));
    assert_eq!(count("@First:x", "").await, (1, 1));
    assert_eq!(count(&long, "").await, (1, 1));
    assert_eq!(count("rare.", "").await, (2, 2));
    assert_eq!(count("rare.", "@First:x").await, (1, 1));
    assert_eq!(count("%_sure!", "").await, (1, 2));
    assert_eq!(count("r_om\0", "").await, (0, 2));

    let all = AuditQuery::default();
    let first = store.export_audit(&all, None).await?;
    let second = store.export_audit(&all, first.next.as_ref()).await?;
    assert!(first.items.len() == 1000 && second.next.is_none());
    Ok(())
}
