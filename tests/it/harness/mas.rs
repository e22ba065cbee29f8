//! A stand-in for Matrix Authentication Service (MAS), which has no package to install. It follows
//! the source of MAS 1.22 and its default policy. The Synapse beside it is real, and asks it about
//! every token.

mod admin_api;
mod oauth;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use super::*;

pub const API_SCOPE: &str = "urn:matrix:client:api:*";
pub const SYNAPSE_ADMIN_SCOPE: &str = "urn:synapse:admin:*";
pub const MAS_ADMIN_SCOPE: &str = "urn:mas:admin";
const DEVICE_SCOPE: &str = "urn:matrix:client:device:";
const SHARED_SECRET: &str = "secret-of-synapse-and-mas";
/// The client that the operator has put in `clients` and in `policy.data.admin_clients`.
const ADMIN_CLIENT: (&str, &str) = ("0000000000000000000ASTR0CY", "secret-of-the-admin-client");
/// A client that the operator has put in `clients`, for a console at `http://console.internal`.
pub const LISTED_CLIENT: &str = "0000000000000000000C0NS01E";
/// MAS's tokens last five minutes, and clients refresh them before that.
pub const TOKEN_LIFETIME: Duration = Duration::from_secs(10);
const REFRESH_AFTER: Duration = Duration::from_secs(2);

struct Account {
    id: String,
    can_request_admin: bool,
    is_locked: bool,
}

struct Session {
    /// A client that signs in as itself has none.
    user: Option<String>,
    client: String,
    scope: String,
    token_lifetime: Option<Duration>,
    is_finished: bool,
}

struct AccessToken {
    session: usize,
    expires_at: Option<Instant>,
    is_revoked: bool,
    is_used: bool,
}

#[derive(Default)]
struct State {
    url: String,
    accounts: HashMap<String, Account>,
    sessions: Vec<Session>,
    tokens: HashMap<String, AccessToken>,
    oauth: oauth::State,
    is_down: bool,
}

impl State {
    fn add_account(&mut self, name: &str, can_request_admin: bool) {
        let account = Account {
            id: format!("{:026X}", fastrand::u64(..)),
            can_request_admin,
            is_locked: false,
        };
        self.accounts.insert(name.to_owned(), account);
    }

    fn begin_session(&mut self, user: Option<&str>, client: &str, scope: &str) -> usize {
        self.sessions.push(Session {
            user: user.map(str::to_owned),
            client: client.to_owned(),
            scope: scope.to_owned(),
            token_lifetime: Some(TOKEN_LIFETIME),
            is_finished: false,
        });
        self.sessions.len() - 1
    }

    fn issue(&mut self, session: usize, prefix: &str) -> String {
        let token = format!("{prefix}_{:032x}", fastrand::u128(..));
        let lifetime = self.sessions[session].token_lifetime;
        let issued = AccessToken {
            session,
            expires_at: lifetime.map(|lifetime| Instant::now() + lifetime),
            is_revoked: false,
            is_used: false,
        };
        self.tokens.insert(token.clone(), issued);
        token
    }

    fn is_active(&self, session: usize) -> bool {
        let session = &self.sessions[session];
        let account = session.user.as_ref().map(|user| &self.accounts[user]);
        !session.is_finished && account.is_none_or(|account| !account.is_locked)
    }

    fn valid_token(&self, token: &str) -> Option<&AccessToken> {
        let token = self.tokens.get(token)?;
        let has_expired = token.expires_at.is_some_and(|at| at <= Instant::now());
        (!token.is_revoked && !has_expired && self.is_active(token.session)).then_some(token)
    }

    fn introspect(&mut self, request: &Message) -> (u16, Value) {
        if bearer(request) != SHARED_SECRET {
            return (401, json!({ "error": "invalid_client" }));
        }
        let text = &fields(&request.body)["token"];
        let Some(token) = self.valid_token(text) else {
            return (200, json!({ "active": false }));
        };
        let session = &self.sessions[token.session];
        let left = token.expires_at.map(|at| (at - Instant::now()).as_secs());
        // MAS gives both spellings, since an older Synapse knows only the unstable one.
        let unstable = session
            .scope
            .replace(":matrix:client:", ":matrix:org.matrix.msc2967.client:");
        let scope = format!("{} {unstable}", session.scope);
        let reply =
            json!({ "active": true, "scope": scope, "username": session.user, "expires_in": left });
        self.tokens.get_mut(text).unwrap().is_used = true;
        (200, reply)
    }
}

fn bearer(request: &Message) -> &str {
    let header = request.header("authorization").unwrap_or_default();
    header.strip_prefix("Bearer ").unwrap_or_default()
}

fn fields(encoded: &[u8]) -> HashMap<String, String> {
    url::form_urlencoded::parse(encoded).into_owned().collect()
}

fn call_synapse(synapse: &str, route: &str, body: Value) {
    let as_mas = User::nobody(synapse).with_token(SHARED_SECRET);
    let answer = as_mas.post(&format!("/_synapse/mas/{route}"), body);
    assert!(answer.status < 300, "{answer:?}");
}

fn serve(state: &Mutex<State>, request: &Message, wire: &mut Wire) {
    let mut state = state.lock().unwrap();
    let target = request.second_word();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let (status, body) = match path {
        "/oauth2/introspect" => state.introspect(request),
        _ if state.is_down => (503, Value::Null),
        "/.well-known/openid-configuration" => (200, state.discovery()),
        "/oauth2/registration" => state.register_client(request.json()),
        "/oauth2/token" => state.exchange(request),
        "/oauth2/revoke" => state.revoke(request),
        "/authorize" => match state.authorize(&fields(query.as_bytes()), request) {
            Ok(location) => return wire.reply(303, &format!("location: {location}\r\n"), ""),
            Err(page) => return wire.reply(403, "", page),
        },
        _ => state.admin_api(path, &fields(query.as_bytes()), request),
    };
    wire.reply_json(status, body);
}

pub struct Mas {
    pub mock: Mock,
    state: Arc<Mutex<State>>,
}

impl Mas {
    pub fn start() -> Arc<Self> {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let mock = Mock::start(move |request, wire| serve(&shared, request, wire));
        state.lock().unwrap().url = mock.url.clone();
        Arc::new(Self { mock, state })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The value of `matrix_authentication_service` in `homeserver.yaml`.
    pub(super) fn synapse_setting(&self) -> Value {
        json!({ "enabled": true, "endpoint": self.mock.url, "secret": SHARED_SECRET })
    }

    /// The sidecar's settings for the admin API.
    pub fn admin_settings(&self) -> String {
        let (url, (id, secret)) = (&self.mock.url, ADMIN_CLIENT);
        format!("[mas]\nadmin_url = '{url}'\nclient_id = '{id}'\nclient_secret = '{secret}'")
    }

    /// As `mas-cli manage register-user`.
    pub fn add_user(&self, synapse: &Synapse, name: &str, can_request_admin: bool) {
        call_synapse(&synapse.url, "provision_user", json!({ "localpart": name }));
        self.state().add_account(name, can_request_admin);
    }

    /// These cost Synapse nothing to make.
    pub fn add_admins_unknown_to_synapse(&self, names: &[String]) {
        for name in names {
            self.state().add_account(name, true);
        }
    }

    /// A token that does not expire, with just these scopes.
    pub fn lasting_token(&self, name: &str, scopes: &[&str]) -> String {
        let mut state = self.state();
        let session = state.begin_session(Some(name), "", &scopes.join(" "));
        state.sessions[session].token_lifetime = None;
        state.issue(session, "mpt")
    }

    /// Gives a token the prefix of one that `syn2mas` has brought along.
    pub fn as_migrated(&self, token: &str) -> String {
        let (tokens, migrated) = (&mut self.state().tokens, format!("syt_{token}"));
        let entry = tokens.remove(token).unwrap();
        tokens.insert(migrated.clone(), entry);
        migrated
    }

    /// A user on a new device. Their requests carry a token that changes every few seconds, and
    /// `token` holds a lasting one for the same device.
    pub fn log_in(self: &Arc<Self>, synapse: &Synapse, name: &str, scopes: &[&str]) -> User {
        let device = unique("DEVICE");
        let body = json!({ "localpart": name, "device_id": device });
        call_synapse(&synapse.url, "upsert_device", body);
        let scope = format!("{API_SCOPE} {DEVICE_SCOPE}{device} {}", scopes.join(" "));
        let login = MasLogin {
            mas: self.clone(),
            session: self.state().begin_session(Some(name), "", &scope),
            current: Mutex::default(),
        };
        User {
            id: format!("@{name}:{}", synapse.name),
            token: self.lasting_token(name, &[&scope]),
            mas_login: Some(Arc::new(login)),
            ..User::nobody(&synapse.url)
        }
    }

    pub fn is_locked(&self, user: &User) -> bool {
        self.state().accounts[user.localpart()].is_locked
    }

    /// Ends the sessions that the user has with registered clients, as on their account's page.
    pub fn end_client_sessions(&self, user: &User) {
        for session in &mut self.state().sessions {
            if session.user.as_deref() == Some(user.localpart()) && !session.client.is_empty() {
                session.is_finished = true;
            }
        }
    }

    /// The scopes of the user's running sessions with registered clients.
    pub fn client_sessions(&self, user: &User) -> Vec<String> {
        let state = self.state();
        let sessions = state.sessions.iter().filter(|session| {
            session.user.as_deref() == Some(user.localpart())
                && !session.client.is_empty()
                && !session.is_finished
        });
        sessions.map(|session| session.scope.clone()).collect()
    }

    /// Makes all but Synapse's questions about tokens fail.
    pub fn set_down(&self, is_down: bool) {
        self.state().is_down = is_down;
    }
}

/// A client's session, whose token it refreshes.
pub struct MasLogin {
    mas: Arc<Mas>,
    session: usize,
    current: Mutex<Option<(String, Instant)>>,
}

impl MasLogin {
    pub fn token(&self) -> String {
        let current = self.current.lock().unwrap().clone();
        match current {
            Some((token, at)) if at.elapsed() < REFRESH_AFTER => token,
            _ => self.refresh(TOKEN_LIFETIME),
        }
    }

    /// Gets a new token with this lifetime, which revokes the one before.
    pub fn refresh(&self, lifetime: Duration) -> String {
        let (mut current, mut state) = (self.current.lock().unwrap(), self.mas.state());
        state.sessions[self.session].token_lifetime = Some(lifetime);
        let token = state.issue(self.session, "mat");
        if let Some((earlier, _)) = current.replace((token.clone(), Instant::now())) {
            state.tokens.get_mut(&earlier).unwrap().is_revoked = true;
        }
        token
    }
}
