//! The system's limits on ports and open files, which bound how many polls can wait.

use std::process::Command;

use crate::harness::*;

#[test]
fn connections_come_from_the_next_source_address_when_one_cannot_be_used() {
    let mock = Mock::start(|_, wire| {
        let source = wire.0.get_ref().peer_addr().unwrap().ip();
        wire.reply_json(200, json!({ "source": source }));
    });
    let with_sources = |sources: &str| {
        let upstream = format!("{}\nsource_addresses = [{sources}]", mock.url);
        let service = User::nobody(&mock.url).with_token("service");
        Sidecar::configure(&upstream, service, "").booted()
    };
    // An address of no interface fails with the same error as one whose ports are all taken.
    let sidecar = with_sources("'192.0.2.1', '::1', '127.0.0.9'");
    assert_eq!(sidecar.nobody().get("/_x").ok()["source"], "127.0.0.9");
    assert_eq!(
        with_sources("").nobody().get("/_x").ok()["source"],
        "127.0.0.1"
    );

    let sidecar = with_sources("'192.0.2.1'");
    sidecar.nobody().get("/_x").refused(502, "M_UNKNOWN");
    assert!(sidecar.log().contains("`homeserver.source_addresses`"));
}

#[test]
fn doctor_warns_where_files_or_ports_are_too_few_for_the_setting() {
    let synapse = &home().synapse;
    let upstream = format!("{}\nsource_addresses = ['127.0.0.1']", synapse.url);
    for (connections, files, ports) in [
        (500, "ok", "ok"),
        (600, "warning", "ok"),
        (70_000, "warning", "warning"),
    ] {
        let settings = format!("[limits]\nconnections = {connections}");
        let service = synapse.register(&unique("service"), true);
        let sidecar = Sidecar::configure(&upstream, service, &settings);
        // The server's limit counts, and not that of the shell in which the doctor runs.
        let mut limited = Command::new("sh");
        limited.args(["-c", r#"ulimit -n 2048 && exec "$0" --config "$1""#, BINARY]);
        sidecar.boot_with(limited.arg(sidecar.folder.join("astrocyte.toml")));

        let output = sidecar.command(&["doctor", "--json"]).output().unwrap();
        let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
        let finding = |check| findings.find("check", check);
        assert!(finding("open files")["detail"].has("2048"), "{findings}");
        assert_eq!(finding("open files")["result"], files, "{findings}");
        assert_eq!(finding("ports")["result"], ports, "{findings}");
    }
}
