//! A real Synapse, and what it really holds.

use std::{
    path::PathBuf,
    process::Command,
    sync::{Arc, LazyLock, Mutex},
};

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};

use super::*;

const PINNED: &str = "1.163.2";
const SECRET: &str = "registration secret";
pub const PASSWORD: &str = "correct horse";
/// The token of an application service for all users, where a Synapse has one.
pub const APPSERVICE_TOKEN: &str = "token-for-all-users";

/// The version of Synapse under test. `ASTROCYTE_TEST_SYNAPSE` picks another.
pub(super) fn synapse_version() -> String {
    std::env::var("ASTROCYTE_TEST_SYNAPSE").unwrap_or(PINNED.into())
}

/// The virtualenv's Python.
pub fn python() -> Command {
    static INSTALLED: LazyLock<PathBuf> = LazyLock::new(|| {
        let version = synapse_version();
        install("python", &format!("synapse-{version}"), &version)
    });
    let mut command = Command::new(INSTALLED.join("venv/bin/python"));
    command.env("PYTHONPATH", format!("{ROOT}/tests/support"));
    command
}

pub struct Synapse {
    /// Its server name, which is the address of its sidecar's TLS listener.
    pub name: String,
    pub url: String,
    pub tls_url: String,
    pub folder: PathBuf,
    pub mas: Option<Arc<Mas>>,
    pub(super) signing_seed: [u8; 32],
    process: Mutex<Option<Process>>,
    root: std::sync::OnceLock<User>,
}

impl Synapse {
    /// Writes `homeserver.yaml`. A setting of null leaves Synapse's default.
    pub fn configure(mut settings: Value) -> Self {
        let (folder, name, plain, tls) = (
            folder("synapse"),
            format!("127.0.0.1:{}", port()),
            port(),
            port(),
        );
        let signing_seed = std::array::from_fn(|_| fastrand::u8(..));
        let compress = settings
            .as_object_mut()
            .unwrap()
            .remove("compress")
            .unwrap_or(false.into());
        let x_forwarded = settings
            .as_object_mut()
            .unwrap()
            .remove("x_forwarded")
            .unwrap_or(true.into());
        let resources = json!([{ "names": ["client", "federation"], "compress": compress }]);
        let (high, local) = (
            json!({ "per_second": 10_000, "burst_count": 10_000 }),
            ["127.0.0.1"],
        );
        let mut config = json!({
            "server_name": name,
            "report_stats": false,
            // A purge can fail on a young database until its background updates have run.
            "background_updates": { "sleep_enabled": false },
            "listeners": [
                { "type": "http", "port": plain, "bind_addresses": local, "x_forwarded": x_forwarded, "resources": resources },
                { "type": "http", "port": tls, "bind_addresses": local, "x_forwarded": true, "resources": resources, "tls": true },
                { "type": "http", "path": folder.join("socket"), "resources": resources },
            ],
            "tls_certificate_path": certificate().join("cert.pem"),
            "tls_private_key_path": certificate().join("key.pem"),
            "database": { "name": "sqlite3", "args": { "database": folder.join("homeserver.db") } },
            "media_store_path": folder.join("media"),
            "log_config": folder.join("log.yaml"),
            "signing_key": format!("ed25519 test {}", STANDARD_NO_PAD.encode(signing_seed)),
            "macaroon_secret_key": "macaroon",
            "registration_shared_secret": SECRET,
            "bcrypt_rounds": 4,
        "gc_thresholds": [100_000, 100, 100],
        "caches": { "global_factor": 5 },
        "update_user_directory_from_worker": "nobody",
            "allow_guest_access": true,
            "presence": { "enabled": false },
            "trusted_key_servers": [],
            "federation_verify_certificates": false,
            // Everything but loopback.
            "ip_range_blacklist": ["0.0.0.0/2", "64.0.0.0/3", "96.0.0.0/4", "112.0.0.0/5", "120.0.0.0/6", "124.0.0.0/7", "126.0.0.0/8", "128.0.0.0/1", "::/0"],
            "max_event_delay_duration": "1h",
            "server_notices": { "system_mxid_localpart": "synapse-notices" },
            "room_list_publication_rules": [{ "action": "allow" }],
            "allow_public_rooms_over_federation": true,
            "app_service_config_files": [folder.join("appservice.yaml")],
            "experimental_features": { "msc3266_enabled": true, "msc4222_enabled": true },
            "federation": { "destination_min_retry_interval": "1s", "destination_max_retry_interval": "2s", "max_long_retries": 1, "max_short_retries": 0 },
            "rc_federation": { "sleep_limit": 10_000, "reject_limit": 10_000, "concurrent": 100 },
            "rc_login": { "address": high, "account": high, "failed_attempts": high },
            "rc_joins": { "local": high, "remote": high },
            "rc_invites": { "per_room": high, "per_user": high, "per_issuer": high },
        });
        for limit in [
            "rc_message",
            "rc_registration",
            "rc_room_creation",
            "rc_joins_per_room",
            "rc_reports",
            "rc_delayed_event_mgmt",
        ] {
            config[limit] = high.clone();
        }
        config
            .as_object_mut()
            .unwrap()
            .append(settings.as_object_mut().unwrap());
        config
            .as_object_mut()
            .unwrap()
            .retain(|_, value| !value.is_null());

        let users = json!([{ "exclusive": true, "regex": "@bridged.*" }]);
        let appservice = json!({ "id": "bridge", "url": null, "as_token": "bridge", "hs_token": "hs", "sender_localpart": "bridge", "namespaces": { "users": users } });
        let log = json!({ "version": 1, "disable_existing_loggers": false, "handlers": { "out": { "class": "logging.StreamHandler" } }, "root": { "level": "WARNING", "handlers": ["out"] } });
        for (file, content) in [
            ("homeserver.yaml", config),
            ("appservice.yaml", appservice),
            ("log.yaml", log),
        ] {
            std::fs::write(folder.join(file), content.to_string()).unwrap();
        }
        let (url, tls_url) = (
            format!("http://127.0.0.1:{plain}"),
            format!("https://127.0.0.1:{tls}"),
        );
        Self {
            name,
            url,
            tls_url,
            folder,
            mas: None,
            signing_seed,
            process: Mutex::default(),
            root: Default::default(),
        }
    }

    pub fn start(settings: Value) -> Self {
        let synapse = Self::configure(settings);
        synapse.boot();
        synapse
    }

    pub fn start_under_mas(settings: Value) -> Self {
        let mut synapse = Self::configure(settings);
        synapse.hand_logins_to_mas();
        synapse.boot();
        synapse
    }

    /// From the next boot, it asks a new MAS about tokens, and has the application service.
    pub fn hand_logins_to_mas(&mut self) {
        let mas = self.mas.insert(Mas::start()).synapse_setting();
        self.change_settings(|config| config["matrix_authentication_service"] = mas);
        self.add_appservice_for_all_users();
    }

    /// From the next boot, it takes `APPSERVICE_TOKEN`.
    pub fn add_appservice_for_all_users(&self) {
        let users = json!([{ "exclusive": false, "regex": "@.*" }]);
        let registration = json!({ "id": "all", "url": null, "as_token": APPSERVICE_TOKEN, "hs_token": "unused", "sender_localpart": "all", "rate_limited": false, "namespaces": { "users": users } });
        let file = self.folder.join("all-users.yaml");
        std::fs::write(&file, registration.to_string()).unwrap();
        self.change_settings(|config| {
            let files = config["app_service_config_files"].as_array_mut().unwrap();
            files.push(json!(file));
        });
    }

    /// Edits `homeserver.yaml`, for the next boot.
    pub fn change_settings(&self, change: impl FnOnce(&mut Value)) {
        let file = self.folder.join("homeserver.yaml");
        let mut config = std::fs::read_to_string(&file).unwrap().parse().unwrap();
        change(&mut config);
        std::fs::write(&file, config.to_string()).unwrap();
    }

    pub fn mas(&self) -> &Arc<Mas> {
        self.mas.as_ref().unwrap()
    }

    pub fn boot(&self) {
        self.boot_with(python());
    }

    /// Starts this release, whichever the other tests use.
    pub fn start_release(version: &str) -> Self {
        let installed = install("python", &format!("synapse-{version}"), version);
        let synapse = Self::configure(json!({}));
        synapse.boot_with(Command::new(installed.join("venv/bin/python")));
        synapse
    }

    pub(super) fn boot_with(&self, mut python: Command) {
        let log = self.folder.join("log");
        let mut process = Process::spawn(
            python
                .args(["-m", "synapse.app.homeserver", "-c", "homeserver.yaml"])
                .current_dir(&self.folder),
            &log,
        );
        until("Synapse to start", || {
            assert!(
                process.status().is_none(),
                "Synapse ended: {}",
                std::fs::read_to_string(&log).unwrap()
            );
            User::nobody(&self.url)
                .try_call("GET", "/_matrix/client/versions", Value::Null)
                .is_some()
        });
        *self.process.lock().unwrap() = Some(process);
    }

    /// As `kill -9`.
    pub fn kill(&self) {
        self.process.lock().unwrap().take();
    }

    /// A new user, who talks to Synapse directly.
    pub fn register(&self, name: &str, admin: bool) -> User {
        if let Some(mas) = &self.mas {
            mas.add_user(self, name, admin);
            return mas.log_in(self, name, if admin { &[SYNAPSE_ADMIN_SCOPE] } else { &[] });
        }
        let (nobody, path) = (User::nobody(&self.url), "/_synapse/admin/v1/register");
        let nonce = nobody.get(path).ok()["nonce"].text();
        let signed = [
            nonce.as_str(),
            name,
            PASSWORD,
            if admin { "admin" } else { "notadmin" },
        ]
        .join("\0");
        let mac = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, SECRET.as_bytes()),
            signed.as_bytes(),
        );
        let mac: String = mac
            .as_ref()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        nobody.logged_in(&nobody.post(path, json!({ "nonce": nonce, "username": name, "password": PASSWORD, "admin": admin, "mac": mac })).ok())
    }

    /// An admin who talks to Synapse directly.
    pub fn root(&self) -> &User {
        self.root.get_or_init(|| self.register("root", true))
    }

    pub fn admin_get(&self, path: &str) -> Answer {
        self.root().get(&format!("/_synapse/admin/{path}"))
    }

    pub fn admin_put(&self, path: &str, body: Value) {
        self.root()
            .put(&format!("/_synapse/admin/{path}"), body)
            .ok();
    }

    pub fn state(&self, room: &str) -> Value {
        self.admin_get(&format!("v1/rooms/{room}/state")).json["state"].take()
    }

    pub fn content(&self, room: &str, kind: &str) -> Value {
        self.state(room).find("type", kind)["content"].clone()
    }

    pub fn membership(&self, room: &str, user: &User) -> Value {
        self.state(room).find("state_key", &user.id)["content"]["membership"].clone()
    }

    /// The room's events, newest first.
    pub fn timeline(&self, room: &str) -> Value {
        self.admin_get(&format!("v1/rooms/{room}/messages?dir=b&limit=500"))
            .json["chunk"]
            .take()
    }

    #[track_caller]
    pub fn wait_for(&self, room: &str, event: &str) {
        until("an event to arrive", || {
            self.admin_get(&format!("v1/rooms/{room}/messages?dir=b&limit=30"))
                .json
                .has(event)
        });
    }

    pub fn is_blocked(&self, room: &str) -> bool {
        self.admin_get(&format!("v1/rooms/{room}/block")).ok()["block"] == true
    }

    pub fn knows(&self, room: &str) -> bool {
        self.admin_get(&format!("v1/rooms/{room}")).status == 200
    }

    pub fn account_is(&self, user: &User, flag: &str) -> bool {
        self.admin_get(&format!("v2/users/{}", user.id)).ok()[flag] == true
    }

    /// Has Synapse treat `admin` as the admin who talks to it directly.
    pub fn set_root(&self, admin: User) {
        assert!(self.root.set(admin).is_ok());
    }

    pub fn suspend(&self, user: &User) {
        self.admin_put(
            &format!("v1/suspend/{}", user.id),
            json!({ "suspend": true }),
        );
    }
}
