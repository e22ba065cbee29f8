//! `astrocyte doctor`

use std::sync::{Arc, Mutex};

use super::{add_store, strict::strict};
use crate::harness::*;

/// The exit status and the findings.
pub fn examine(sidecar: &Sidecar) -> (Option<i32>, Value) {
    let output = sidecar.command(&["doctor", "--json"]).output().unwrap();
    (
        output.status.code(),
        serde_json::from_slice(&output.stdout).unwrap(),
    )
}

#[test]
fn doctor_names_each_fault_and_its_fix() {
    let (server, expired) = (home(), folder("tls"));
    make_certificate(&expired, true);
    let (url, admin) = (&server.synapse.url, server.admin.clone());
    let (closed, worker) = (
        format!("http://127.0.0.1:{}", port()),
        Mock::start(|_, wire| wire.reply(404, "", "")),
    );
    let old_certificate = format!(
        "tls = {{ cert_file = '{0}/cert.pem', key_file = '{0}/key.pem' }}",
        expired.display()
    );
    for (upstream, service, settings, check, fix) in [
        (closed, admin.clone(), "", "Synapse", "`homeserver.url`"),
        (
            format!("{url}\nadmin_url = '{}'", worker.url),
            admin.clone(),
            "",
            "admin API",
            "`homeserver.admin_url`",
        ),
        (
            url.clone(),
            admin.with_token("wrong"),
            "",
            "token",
            "admin_token_file",
        ),
        (
            url.clone(),
            admin.clone(),
            "",
            "sidecar",
            "start the sidecar",
        ),
        (url.clone(), server.user(), "", "token", "make it an admin"),
        (
            url.clone(),
            admin.clone(),
            "[store]\nurl = 'sqlite:missing/folder.db'",
            "store",
            "`store.url`",
        ),
        (
            url.clone(),
            admin.clone(),
            &old_certificate,
            "certificate",
            "renew",
        ),
        (
            format!("{url}\npublic_url = '{url}'"),
            admin.clone(),
            "",
            "public URL",
            "through the sidecar",
        ),
        (
            url.clone(),
            admin.clone(),
            &format!("[notices]\nsenders = ['@typo:{}']", server.synapse.name),
            "accounts",
            "`notices.senders`",
        ),
    ] {
        let sidecar = Sidecar::configure(&upstream, service, settings);
        add_store(&sidecar.folder);
        let (status, findings) = examine(&sidecar);
        // The features' checks come last, after the one that finds this sidecar not running.
        let failure = match check {
            "accounts" => findings.find("check", check),
            _ => findings.find("result", "failed"),
        };
        assert_eq!(failure["result"], "failed", "{check}: {findings}");
        assert!(
            status == Some(1) && failure["check"] == check && failure["fix"].has(fix),
            "{check}: {findings}"
        );
    }
}

#[test]
fn doctor_passes_a_sound_set_up_and_leaves_no_pusher() {
    let (synapse, address) = (&home().synapse, format!("127.0.0.1:{}", port()));
    let settings = format!(
        "[[listen]]\naddress = '{address}'\n{}\n[[listen]]\naddress = 'unix:socket'\n{RELAY}",
        tls_setting()
    );
    let upstream = format!("{}\npublic_url = 'https://{address}'", synapse.url);
    let sidecar = Sidecar::start_through(&upstream, synapse, &settings);
    for _ in 0..2 {
        let (status, findings) = examine(&sidecar);
        assert_eq!(status, Some(0), "{findings}");
        for check in [
            "Synapse",
            "admin API",
            "token",
            "x_forwarded",
            "store",
            "certificate",
            "public URL",
            "push relay",
        ] {
            assert_eq!(findings.find("check", check)["result"], "ok", "{findings}");
        }
        let listeners = findings
            .list()
            .iter()
            .filter(|it| it["check"] == "sidecar" && it["result"] == "ok");
        assert_eq!(listeners.count(), 4);
    }
    assert_eq!(sidecar.service.get("/pushers").ok()["pushers"], json!([]));
    assert_eq!(
        sidecar.service.get("/joined_rooms").ok()["joined_rooms"]
            .list()
            .len(),
        1
    );
}

#[test]
fn doctor_does_not_take_another_server_for_the_sidecar() {
    let other = Mock::answering(json!({ "versions": [] }));
    let sidecar = home().another("");
    sidecar.write_settings(&format!("[[listen]]\naddress = '{}'", &other.url[7..]));
    let (status, findings) = examine(&sidecar);
    assert!(
        status == Some(1) && findings.find("result", "failed")["detail"].has("something else"),
        "{findings}"
    );
}

#[test]
fn doctor_finds_x_forwarded_off_and_a_relay_that_synapse_may_not_reach() {
    let (status, findings) = examine(&strict().sidecar);
    let failed: Vec<_> = findings
        .list()
        .iter()
        .filter(|it| it["result"] == "failed")
        .collect();
    assert_eq!((status, failed.len()), (Some(1), 2), "{findings}");
    assert!(
        failed[0]["fix"].has("x_forwarded: true") && failed[1]["fix"].has("ip_range_whitelist"),
        "{findings}"
    );
}

#[test]
fn doctor_finds_each_route_that_the_proxy_in_front_sends_round() {
    // The text that marks a request for Synapse, and the sidecar's address for the rest.
    let routing = Arc::new(Mutex::new(("", String::new())));
    let (rules, synapse) = (routing.clone(), home().synapse.url.clone());
    let front = Mock::start(move |request, wire| {
        let (round, sidecar) = rules.lock().unwrap().clone();
        let goes_round = request.line.contains(round);
        if request.line.contains("/_synapse/admin") && !goes_round {
            return wire.reply(404, "", "");
        }
        let target = if goes_round { &synapse } else { &sidecar };
        let headers: String = request
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        let reply = raw(&target[7..], format!("{}\r\n{headers}\r\n", request.line));
        wire.reply_json(reply.second_word().parse().unwrap(), reply.json());
    });
    let upstream = format!("{}\npublic_url = '{}'", home().synapse.url, front.url);
    let sidecar = Sidecar::start_through(&upstream, &home().synapse, "");
    for (round, result) in [
        ("/media/", "ok"),
        ("/v3/sync", "failed"),
        ("/r0/sync", "failed"),
        ("/v3/rooms/", "failed"),
        ("/send/m.room.message", "failed"),
        ("simplified_msc3575", "failed"),
        ("/federation/v1/send/", "failed"),
        ("/_synapse/admin", "warning"),
    ] {
        *routing.lock().unwrap() = (round, sidecar.url.clone());
        let (status, findings) = examine(&sidecar);
        let finding = findings.find("check", "public URL");
        assert_eq!(
            (finding["result"].text(), status),
            (result.into(), Some((result == "failed").into())),
            "{findings}"
        );
        assert!(result == "ok" || finding["detail"].has(round), "{finding}");
    }
}
