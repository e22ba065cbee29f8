//! The console's own listener.

use super::{acting::upload_list, browser::Browser};
use crate::harness::*;

#[test]
fn the_console_has_its_own_port_with_tls_and_a_certificate_that_reloads() {
    let server = home();
    let files = folder("tls");
    make_certificate(&files, false);
    let tls = format!(
        "{CONSOLE_ON}\ntrusted_proxies = []\ntls = {{ cert_file = '{0}/cert.pem', key_file = '{0}/key.pem' }}",
        files.display()
    );
    let sidecar = server.another(&tls);
    let base = sidecar.console.replace("http:", "https:");
    assert_eq!(
        sidecar.run(&["check"])["console"],
        format!("{} (TLS)", &base[8..])
    );

    let browser = Browser {
        // Nobody is trusted to say so.
        headers: vec![("x-forwarded-proto", "http".into())],
        ..Browser::at(&base)
    };
    let page = browser.sign_in(&[("token", &server.admin.token)]);
    let cookie = page.header("set-cookie");
    assert!(cookie.starts_with("__Host-astrocyte_session=") && cookie.ends_with("; Secure"));
    let csrf = browser.get("/").field("csrf");
    let browser = Browser { csrf, ..browser };
    for path in [
        "/_matrix/client/versions",
        "/_synapse/admin/v1/server_version",
        "/metrics",
    ] {
        browser.get(path).says(404, "no such page");
    }
    for other in [&sidecar.url, &sidecar.internal] {
        assert_eq!(Browser::at(other).get("/sign-in").status, 404);
    }

    let certificate = || {
        let client = http_builder().tls_info(true).build().unwrap();
        let response = client.get(format!("{base}/icon.svg")).send().unwrap();
        let info = response
            .extensions()
            .get::<reqwest::tls::TlsInfo>()
            .unwrap();
        info.peer_certificate().unwrap().to_vec()
    };
    let before = certificate();
    make_certificate(&files, false);
    sidecar.reload(&tls);
    assert_ne!(certificate(), before);

    sidecar.reload("");
    assert!(sidecar.log().contains("`console.address` needs a restart"));
    browser
        .submit("/sign-out", &[])
        .says(200, "You are signed out.");

    sidecar.write_settings(&format!("[console]\naddress = '{}'", sidecar.address()));
    let problem = fail(&mut sidecar.command(&["check"]));
    assert!(
        problem.contains("`console.address`: is used twice"),
        "{problem}"
    );
}

#[test]
fn stalled_posts_without_a_session_take_no_room_from_an_admins_upload() {
    let server = home();
    let sidecar = server.another(CONSOLE_ON);
    let admin = Browser::of(&server.admin, &sidecar);
    let stall = |size: usize, cookie: &str| {
        let mut wire = Wire::to(&sidecar.console[7..]);
        wire.write(format!(
            "POST /notices/new HTTP/1.1\r\nhost: h\r\n{cookie}content-length: {size}\r\n\r\n"
        ));
        wire.write(vec![b'x'; size - 1]);
        wire
    };
    let false_cookie = format!("cookie: astrocyte_session={}\r\n", "A".repeat(43));
    let mut stalled = Vec::new();
    for (size, count) in [(4 << 20, 4), (256 << 10, 70)] {
        for _ in 0..count {
            stalled.extend([stall(size, ""), stall(size, &false_cookie)]);
        }
    }
    let user = server.user();
    let list = format!("{}\n{}", user.id, "\n".repeat(1 << 20));
    upload_list(&admin, list.as_bytes()).says(200, "Send to 1 person");
    let long = "x".repeat(200 << 10);
    admin
        .post("/report/reply", &[("message", &long)])
        .says(404, "no such report");
    assert!(Browser::of(&server.admin, &sidecar).is_signed_in());

    let signed_out = admin.copy_at(&sidecar.console);
    admin.post("/sign-out", &[]).redirect();
    upload_list(&signed_out, list.as_bytes()).says(401, "Sign in again");
}
