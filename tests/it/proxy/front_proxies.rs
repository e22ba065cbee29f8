//! The files in `deploy/proxies`, in real nginx and Caddy in front of the sidecar and Synapse.

use std::{
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::Command,
};

use crate::harness::*;

/// Synapse's default `max_upload_size`.
const MAX_UPLOAD: usize = 50 << 20;

/// One proxy's folder, with a certificate for `localhost`, and what stands for ports 443 and 8448.
struct Site {
    folder: PathBuf,
    client_port: u16,
    federation_port: u16,
}

impl Site {
    fn new() -> Self {
        let folder = folder("front");
        let certified = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        std::fs::write(folder.join("cert.pem"), certified.cert.pem()).unwrap();
        std::fs::write(
            folder.join("key.pem"),
            certified.signing_key.serialize_pem(),
        )
        .unwrap();
        Self {
            folder,
            client_port: port(),
            federation_port: port(),
        }
    }

    fn nginx(&self, sidecar: &Sidecar) -> Command {
        let folder = self.folder.display();
        let site = shipped("nginx.conf", sidecar)
            .replace(
                "listen 443",
                &format!("listen 127.0.0.1:{}", self.client_port),
            )
            .replace(
                "listen 8448",
                &format!("listen 127.0.0.1:{}", self.federation_port),
            )
            .replace("/etc/ssl/matrix", &folder.to_string());
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = kinds
            .map(|kind| format!("{kind}_temp_path {folder}/{kind};"))
            .concat();
        let main = format!(
            "daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {paths}\n{site} }}"
        );
        std::fs::write(self.folder.join("nginx.conf"), main).unwrap();
        let mut command = program("nginx");
        command
            .args(["-e", "stderr", "-c"])
            .arg(self.folder.join("nginx.conf"));
        command
    }

    fn caddy(&self, sidecar: &Sidecar) -> Command {
        let folder = self.folder.display();
        let opening = format!(
            ":{} {{\nbind 127.0.0.1\ntls {folder}/cert.pem {folder}/key.pem",
            self.federation_port
        );
        let site = shipped("Caddyfile", sidecar)
            .replace(":443,", &format!(":{},", self.client_port))
            .replace(":8448 {", &opening);
        std::fs::write(
            self.folder.join("Caddyfile"),
            format!("{{\nadmin off\nauto_https off\n}}\n{site}"),
        )
        .unwrap();
        let mut command = program("caddy");
        command
            .args(["run", "--config"])
            .arg(self.folder.join("Caddyfile"));
        command
            .env("XDG_CONFIG_HOME", &self.folder)
            .env("XDG_DATA_HOME", &self.folder);
        command
    }
}

fn shipped(name: &str, sidecar: &Sidecar) -> String {
    let text = std::fs::read_to_string(format!("{ROOT}/deploy/proxies/{name}")).unwrap();
    text.replace("127.0.0.1:8080", sidecar.address())
        .replace("matrix.example.org", "localhost")
}

fn program(name: &str) -> Command {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let path = succeed(
        Command::new(format!("{ROOT}/tests/support/front_proxy.sh"))
            .arg(name)
            .arg(folder),
    );
    Command::new(path.trim())
}

fn redirects_to_single_sign_on(site: &Site) {
    for builder in [http_builder().http1_only(), http_builder()] {
        // The URL names no port, as one on port 443 does not.
        let client = builder.resolve(
            "localhost",
            SocketAddr::from(([127, 0, 0, 1], site.client_port)),
        );
        let url = "https://localhost/_matrix/client/v3/login/sso/redirect?redirectUrl=https://client.example/";
        let reply = client.build().unwrap().get(url).send().unwrap();
        let location = reply.headers()["location"].to_str().unwrap();
        assert!(
            location.starts_with("https://cas.example/login"),
            "{location}"
        );
    }
}

fn takes_uploads_up_to_synapses_limit(site: &Site, user: &User) {
    let user = user.at(&format!("https://localhost:{}", site.client_port));
    let upload = user
        .request("POST", "/_matrix/media/v3/upload")
        .body(vec![0; MAX_UPLOAD]);
    let uri = Answer::of(upload.send().unwrap()).ok()["content_uri"].text();
    let stored = user.direct().call(
        "HEAD",
        &format!("/_matrix/client/v1/media/download/{}", &uri[6..]),
        Value::Null,
    );
    assert_eq!(stored.headers["content-length"], MAX_UPLOAD.to_string());
}

fn keeps_signatures_valid(site: &Site, synapse: &Synapse, user: &User) {
    let origin = &remote().synapse;
    let transaction = json!({ "origin": origin.name, "origin_server_ts": 1, "pdus": [] });
    for port in [site.client_port, site.federation_port] {
        let base = format!("https://localhost:{port}");
        let call = |method, path: &str, body| {
            origin.federate_at(&base, &origin.name, synapse, method, path, body)
        };
        call(
            "PUT",
            &format!("/v1/send/{}%2fa%3A%41", unique("odd")),
            transaction.clone(),
        )
        .ok();
        call(
            "GET",
            &format!("/v1/query/profile?user_id={}", encode(&user.id)),
            Value::Null,
        )
        .ok();
    }
}

#[test]
fn nginx_and_caddy_pass_single_sign_on_the_largest_upload_and_federation() {
    let cas = json!({ "enabled": true, "server_url": "https://cas.example" });
    let synapse =
        Synapse::start(json!({ "public_baseurl": "https://localhost/", "cas_config": cas }));
    let (sidecar, user) = (
        Sidecar::start(&synapse, ""),
        synapse.register("user", false),
    );
    for command_for in [Site::nginx, Site::caddy] {
        let site = Site::new();
        let log = site.folder.join("log");
        let mut proxy = Process::spawn(&mut command_for(&site, &sidecar), &log);
        until("the proxy to start", || {
            assert!(
                proxy.status().is_none(),
                "{}",
                std::fs::read_to_string(&log).unwrap()
            );
            [site.client_port, site.federation_port]
                .iter()
                .all(|port| TcpStream::connect(("127.0.0.1", *port)).is_ok())
        });
        redirects_to_single_sign_on(&site);
        takes_uploads_up_to_synapses_limit(&site, &user);
        keeps_signatures_valid(&site, &synapse, &user);
    }
}
