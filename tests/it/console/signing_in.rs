//! The three ways in, and who is turned away.

use super::{
    browser::{Browser, console_devices, form},
    scene::with_console,
};
use crate::harness::*;

fn password_of(user: &User) -> [(&str, &str); 2] {
    [("user", user.localpart()), ("password", PASSWORD)]
}

#[test]
fn a_password_or_a_token_lets_a_moderator_in_and_only_the_consoles_own_device_is_logged_out() {
    let server = home();
    let moderator = server.user();
    let sidecar = server.another(&with_console(
        &moderator,
        "[log]\naccess = true\nlevel = 'debug'",
    ));
    let devices = || console_devices(&server.synapse, &moderator);

    let browser = Browser::at(&sidecar.console);
    let wrong = browser.sign_in(&[("user", moderator.localpart()), ("password", "not mine")]);
    wrong.says(403, "is wrong").says(403, moderator.localpart());
    assert!(!wrong.html.contains("not mine") && !wrong.html.contains("single sign-on"));
    let forged = browser.send(browser.form("/sign-in", &password_of(&moderator)));
    forged.says(403, "nothing was done");
    assert_eq!(devices(), 0);

    for (next, location) in [
        ("/reports?open=1", "/reports?open=1"),
        ("//127.0.0.1:1/", "/"),
        ("/\\127.0.0.1:1/", "/"),
        ("http://127.0.0.1:1/", "/"),
    ] {
        let page = browser.sign_in(&[&password_of(&moderator)[..], &[("next", next)]].concat());
        assert_eq!(page.redirect(), location);
        assert!(
            page.header("set-cookie")
                .ends_with("; Path=/; HttpOnly; SameSite=Lax")
        );
        assert_eq!(devices(), 1, "each sign-in replaces the browser's last");
    }
    let csrf = browser.get("/").field("csrf");
    let browser = Browser { csrf, ..browser };
    browser
        .submit("/sign-out", &[])
        .says(200, "You are signed out.");
    assert_eq!(devices(), 0);

    for token in ["syt_wrong", "two\nlines"] {
        let page = browser.sign_in(&[("token", token)]);
        assert!(page.html.contains("access token") && !page.html.contains(token));
        assert!([400, 403].contains(&page.status));
    }
    let browser = browser.signed_in(&[("token", &moderator.token)]);
    let cookie = browser.cookies.lock().unwrap()["astrocyte_session"].clone();
    let mut kept = sidecar.log() + &browser.get("/").html;
    for file in ["astrocyte.db", "astrocyte.db-wal"] {
        kept += &String::from_utf8_lossy(&std::fs::read(sidecar.folder.join(file)).unwrap());
    }
    assert!(kept.contains("console_session") && kept.contains("endpoint=\"console\""));
    assert!(
        !kept.contains(&moderator.token) && !kept.contains(&cookie) && !kept.contains(PASSWORD)
    );
    browser.post("/sign-out", &[]).redirect();
    moderator.get("/account/whoami").ok();

    let audit = sidecar.run(&["audit"]);
    assert_eq!(audit.find("subject", "password")["actor"], moderator.id);
    assert_eq!(
        audit.find("subject", "access token")["action"],
        "console.sign_in"
    );
}

#[test]
fn someone_without_a_role_leaves_no_device_however_the_attempt_ends() {
    let server = home();
    let (synapse, user) = (&server.synapse, server.user());
    let tap = Tap::before(synapse);
    let sidecar = tap.sidecar(synapse, CONSOLE_ON);
    let browser = Browser::at(&sidecar.console);

    browser
        .sign_in(&password_of(&user))
        .says(403, "neither an admin");
    browser
        .sign_in(&[("token", &user.token)])
        .says(403, "neither an admin");
    assert!(!browser.is_signed_in());
    assert_eq!(console_devices(synapse, &user), 0);
    user.get("/account/whoami").ok();

    // The browser leaves while Synapse logs it in.
    tap.set(Trap::After, &["POST", "/login"]);
    let csrf = browser.get("/sign-in").field("csrf");
    let body = form(&[&password_of(&user)[..], &[("csrf", &csrf)]].concat());
    let mut wire = Wire::to(&sidecar.console[7..]);
    wire.write(format!(
        "POST /sign-in HTTP/1.1\r\nhost: x\r\ncookie: {}\r\ncontent-length: {}\r\n\r\n{body}",
        browser.cookie_header(),
        body.len()
    ));
    tap.wait_until_caught(1);
    wire.close();
    assert_eq!(console_devices(synapse, &user), 1);
    tap.open();
    until("the logout", || console_devices(synapse, &user) == 0);

    // Synapse cannot say who it is.
    tap.set(Trap::Fail, &["/whoami"]);
    browser
        .sign_in(&password_of(&user))
        .says(502, "no usable answer");
    assert_eq!(console_devices(synapse, &user), 0);

    // The logout fails, and is made up for.
    tap.set(Trap::Fail, &["/logout"]);
    browser
        .sign_in(&password_of(&user))
        .says(403, "neither an admin");
    sidecar.restart();
    until("the later logout", || console_devices(synapse, &user) == 0);
}

/// A CAS server that takes any ticket for the user whom it names.
fn provider() -> Mock {
    Mock::start(|request, wire| {
        let url = url::Url::parse(&format!("http://x{}", request.second_word())).unwrap();
        let mut pairs = url.query_pairs();
        let user = pairs.find(|(name, _)| name == "ticket").unwrap().1;
        let reply = format!(
            "<serviceResponse><authenticationSuccess><user>{user}</user></authenticationSuccess></serviceResponse>"
        );
        wire.reply(200, "", reply);
    })
}

/// Goes from the console to Synapse, the provider and Synapse again. Returns the path on the
/// console that Synapse then sends the browser to.
fn single_sign_on(browser: &Browser, synapse: &Synapse, user: &User) -> String {
    let next = |url: &str| {
        let answer = Answer::of(http().get(url).send().unwrap());
        assert_eq!(answer.status, 302, "{url}");
        answer.headers["location"].to_str().unwrap().to_owned()
    };
    let at_synapse = browser.get("/sign-in/sso?next=%2Freports").redirect();
    assert!(at_synapse.starts_with(&synapse.url), "{at_synapse}");
    let at_provider = url::Url::parse(&next(&at_synapse)).unwrap();
    let mut pairs = at_provider.query_pairs();
    let service = pairs.find(|(name, _)| name == "service").unwrap().1;
    let back = next(&format!("{service}&ticket={}", user.localpart()));
    back.strip_prefix(&browser.base).unwrap().to_owned()
}

#[test]
fn single_sign_on_works_only_in_the_browser_that_began_it_and_limits_go_by_the_clients_address() {
    let provider = provider();
    let synapse = Synapse::configure(json!({
        "cas_config": { "enabled": true, "server_url": provider.url },
        "sso": { "client_whitelist": ["http://127.0.0.1:"] },
    }));
    let file = synapse.folder.join("homeserver.yaml");
    let mut settings: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    settings["public_baseurl"] = synapse.url.as_str().into();
    settings["rc_login"]["address"] = json!({ "per_second": 0.0001, "burst_count": 6 });
    std::fs::write(file, settings.to_string()).unwrap();
    synapse.boot();
    let [moderator, user] = ["moderator", "user"].map(|name| synapse.register(name, false));
    let sidecar = Sidecar::start(&synapse, &with_console(&moderator, "[log]\naccess = true"));

    let (browser, victim) = (Browser::at(&sidecar.console), Browser::at(&sidecar.console));
    victim
        .get("/sign-in")
        .says(200, "Continue with single sign-on");
    let back = single_sign_on(&browser, &synapse, &moderator);
    victim
        .get(&victim.get(&back).redirect())
        .says(200, "not begun in this browser");
    assert!(!victim.is_signed_in());
    let again = browser.copy_at(&sidecar.console);
    assert_eq!(browser.get(&back).redirect(), "/reports");
    browser.get("/").says(200, &moderator.id);
    again
        .get(&again.get(&back).redirect())
        .says(200, "has expired");
    assert!(
        !sidecar
            .log()
            .contains(back.split("loginToken=").nth(1).unwrap())
    );

    let back = single_sign_on(&victim, &synapse, &user);
    victim
        .get(&victim.get(&back).redirect())
        .says(200, "neither an admin");
    assert_eq!(console_devices(&synapse, &user), 0);

    let from = |address: &str| Browser {
        headers: vec![("x-forwarded-for", address.to_owned())],
        ..Browser::at(&sidecar.console)
    };
    let guess = [("user", "nobody"), ("password", "guess")];
    for _ in 0..6 {
        from("192.0.2.1").sign_in(&guess).says(403, "is wrong");
    }
    from("192.0.2.1")
        .sign_in(&guess)
        .says(429, "too many attempts");
    from("192.0.2.2").signed_in(&password_of(&moderator));
}
