//! Requests to other servers from a host that gets out only through a forward proxy.

use std::{
    io::copy,
    net::{Shutdown, TcpStream},
    thread::scope,
};

use crate::{harness::*, reports::moderated_by};

/// `operator:p@ss`
const BASIC: &str = "Basic b3BlcmF0b3I6cEBzcw==";

/// Answers plain requests itself, and opens tunnels to loopback.
fn forward_proxy() -> Mock {
    Mock::start(|request, wire| {
        if request.header("proxy-authorization") != Some(BASIC) {
            return wire.reply(407, "", "");
        }
        if !request.line.starts_with("CONNECT 127.0.0.1:") {
            return wire.reply_json(200, json!({ "by": "proxy" }));
        }
        let (far, near) = (
            TcpStream::connect(request.second_word()).unwrap(),
            wire.0.get_ref().try_clone().unwrap(),
        );
        wire.write("HTTP/1.1 200 Connection established\r\n\r\n");
        scope(|scope| {
            for (mut from, mut to) in [(&near, &far), (&far, &near)] {
                scope.spawn(move || {
                    let _ = copy(&mut from, &mut to);
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
        });
    })
}

fn with_password(proxy: &Mock, password: &str) -> String {
    proxy.url.replace("//", &format!("//operator:{password}@"))
}

fn sidecar_with(settings: &str, variables: &[(&str, &str)]) -> Sidecar {
    let synapse = &home().synapse;
    let sidecar = Sidecar::configure(
        &synapse.url,
        synapse.register(&unique("service"), true),
        settings,
    );
    sidecar.boot_with(sidecar.command(&[]).envs(variables.iter().copied()));
    sidecar
}

/// Sets a pusher, and sends the relay a push for it as Synapse would.
fn push(sidecar: &Sidecar, gateway: &str) -> Answer {
    let user = home().user().via(sidecar);
    let pusher = json!({
        "kind": "http", "app_id": "app", "app_display_name": "App", "device_display_name": "Phone",
        "lang": "en", "pushkey": user.id, "data": { "url": format!("{gateway}/_matrix/push/v1/notify?key=key") },
    });
    user.post("/pushers/set", pusher).ok();
    let relay = user.direct().get("/pushers").ok()["pushers"][0]["data"]["url"].text();
    Answer::of(
        http()
            .post(relay)
            .json(&json!({ "notification": {} }))
            .send()
            .unwrap(),
    )
}

#[test]
fn pushes_go_through_the_proxy_for_their_scheme() {
    let (plain, secure, gateway) = (
        forward_proxy(),
        forward_proxy(),
        Mock::answering(json!({ "by": "gateway" })),
    );
    let urls = [&plain, &secure].map(|proxy| with_password(proxy, "p%40ss"));
    let sidecar = sidecar_with(
        RELAY,
        &[("http_proxy", &urls[0]), ("HTTPS_PROXY", &urls[1])],
    );
    assert_eq!(push(&sidecar, &gateway.url).ok()["by"], "proxy");
    assert_eq!(
        plain.seen("")[0].line,
        format!(
            "POST {}/_matrix/push/v1/notify?key=key HTTP/1.1",
            gateway.url
        )
    );

    // A second sidecar ends TLS for the gateway.
    let address = format!("127.0.0.1:{}", port());
    let _tls = Sidecar::before(
        &gateway,
        &format!("[[listen]]\naddress = '{address}'\n{}", tls_setting()),
    );
    assert_eq!(
        push(&sidecar, &format!("https://{address}")).ok()["by"],
        "gateway"
    );
    assert_eq!(
        secure.seen("")[0].line,
        format!("CONNECT {address} HTTP/1.1")
    );
    // Calls to Synapse go round the proxies.
    assert_eq!(
        [
            plain.seen("").len(),
            secure.seen("").len(),
            gateway.seen("notify").len()
        ],
        [1, 1, 1]
    );
}

#[test]
fn a_support_file_is_fetched_through_the_proxy() {
    let proxy = forward_proxy();
    let settings = moderated_by(&[&home().user()], "");
    let sidecar = sidecar_with(
        &settings,
        &[("https_proxy", &with_password(&proxy, "p%40ss"))],
    );
    // Only the other server's support file says that this invitee may hear of the report.
    let content = json!({ "type": REPORT_TYPE, "m.report.user": { "entity": remote().user().id, "reason": "" } });
    home()
        .user()
        .via(&sidecar)
        .create_room(json!({ "creation_content": content, "invite": [remote().moderator.id] }));
    assert_eq!(
        proxy.seen("")[0].line,
        format!("CONNECT {} HTTP/1.1", remote().synapse.name)
    );
}

#[test]
fn no_proxy_names_what_is_reached_directly() {
    let (proxy, gateway) = (forward_proxy(), Mock::answering(json!({ "by": "gateway" })));
    let sidecar = sidecar_with(
        RELAY,
        &[
            ("http_proxy", &proxy.url),
            ("no_proxy", "example.org, 127.0.0.0/8"),
        ],
    );
    assert_eq!(push(&sidecar, &gateway.url).ok()["by"], "gateway");
    assert!(proxy.seen("").is_empty());
}

#[test]
fn private_addresses_are_refused_before_the_proxy_hears_of_them() {
    let (proxy, gateway) = (forward_proxy(), Mock::answering(json!({})));
    let url = with_password(&proxy, "p%40ss");
    let sidecar = sidecar_with(
        "[suppression.push_relay]\nurl = 'INTERNAL'",
        &[("http_proxy", &url), ("https_proxy", &url)],
    );
    for start in ["http://127.0.0.1", "https://127.0.0.1", "http://localhost"] {
        push(&sidecar, &gateway.url.replace("http://127.0.0.1", start)).forbidden();
    }
    assert_eq!([proxy.connections(), gateway.connections()], [0, 0]);
}

#[test]
fn a_proxy_that_refuses_is_named_in_the_log_without_its_password() {
    let (proxy, gateway) = (forward_proxy(), Mock::answering(json!({})));
    let url = with_password(&proxy, "mistyped");
    let sidecar = sidecar_with(RELAY, &[("http_proxy", &url), ("https_proxy", &url)]);
    for scheme in ["http", "https"] {
        push(&sidecar, &gateway.url.replace("http", scheme)).refused(502, "M_UNKNOWN");
    }
    assert_eq!(
        sidecar
            .log()
            .matches(&format!("the proxy {} answered 407", proxy.url))
            .count(),
        2
    );
    assert!(!sidecar.log().contains("mistyped") && gateway.connections() == 0);
}
