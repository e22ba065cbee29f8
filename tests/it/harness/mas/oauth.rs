//! The stand-in's OAuth 2.0 endpoints, with the checks of MAS's default policy.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use url::Url;

use super::*;

struct Code {
    session: usize,
    redirect_uri: String,
    challenge: String,
}

struct RefreshToken {
    access_token: String,
    /// The refresh token that it was exchanged for.
    successor: Option<String>,
}

#[derive(Default)]
pub struct State {
    /// Each registered client's metadata. Its ID is its place here.
    clients: Vec<Value>,
    codes: HashMap<String, Code>,
    refresh_tokens: HashMap<String, RefreshToken>,
}

fn refusal(error: &str) -> (u16, Value) {
    (400, json!({ "error": error }))
}

fn is_loopback(url: &Url) -> bool {
    matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
}

fn is_secure(url: &Url) -> bool {
    url.scheme() == "https" && !is_loopback(url)
}

impl super::State {
    pub(super) fn discovery(&self) -> Value {
        let url = &self.url;
        json!({
            "issuer": format!("{url}/"),
            "account_management_uri": format!("{url}/account/"),
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/oauth2/token"),
            "registration_endpoint": format!("{url}/oauth2/registration"),
            "revocation_endpoint": format!("{url}/oauth2/revoke"),
            "code_challenge_methods_supported": ["plain", "S256"],
        })
    }

    pub(super) fn register_client(&mut self, metadata: Value) -> (u16, Value) {
        let parse = |value: &Value| Url::parse(value.as_str()?).ok();
        let Some(home) = parse(&metadata["client_uri"]).filter(is_secure) else {
            return refusal("invalid_client_metadata");
        };
        let is_allowed = |uri: Url| {
            let is_native = metadata["application_type"] == "native";
            let host = format!(".{}", uri.host_str().unwrap());
            is_native && uri.scheme() == "http" && is_loopback(&uri)
                || is_secure(&uri) && host.ends_with(&format!(".{}", home.host_str().unwrap()))
        };
        let uris = metadata["redirect_uris"].list();
        if uris.is_empty() || !uris.iter().all(|uri| parse(uri).is_some_and(is_allowed)) {
            return refusal("invalid_redirect_uri");
        }
        let clients = &mut self.oauth.clients;
        if !clients.contains(&metadata) {
            clients.push(metadata.clone());
        }
        let id = clients.iter().position(|known| *known == metadata).unwrap();
        (201, json!({ "client_id": id.to_string() }))
    }

    fn client(&self, id: &str) -> Option<Value> {
        if id == LISTED_CLIENT {
            let uris = ["http://console.internal/sign-in/mas/return"];
            let grants = ["authorization_code", "refresh_token"];
            return Some(json!({ "redirect_uris": uris, "grant_types": grants }));
        }
        self.oauth.clients.get(id.parse::<usize>().ok()?).cloned()
    }

    /// The browser's cookie `mas_user` stands for the pages on which a person logs in and consents.
    /// A refusal is a page of MAS's own, and the browser is not sent back.
    pub(super) fn authorize(
        &mut self,
        query: &HashMap<String, String>,
        request: &Message,
    ) -> Result<String, &'static str> {
        let client = self.client(&query["client_id"]).ok_or("unknown client")?;
        let mut redirect = Url::parse(&query["redirect_uri"]).unwrap();
        let mut portless = redirect.clone();
        if is_loopback(&redirect) {
            portless.set_port(None).unwrap();
        }
        let uris = client["redirect_uris"].list();
        if !uris.contains(&redirect.as_str().into()) && !uris.contains(&portless.as_str().into()) {
            return Err("the redirect URI is not registered");
        }
        if query["response_type"] != "code" || query["code_challenge_method"] != "S256" {
            return Err("invalid request");
        }
        let cookie = request.header("cookie").unwrap_or_default();
        let user = cookie.strip_prefix("mas_user=").ok_or("log in")?;
        for scope in query["scope"].split(' ') {
            let is_allowed = match scope {
                API_SCOPE => true,
                SYNAPSE_ADMIN_SCOPE | MAS_ADMIN_SCOPE => self.accounts[user].can_request_admin,
                _ => false,
            };
            if !is_allowed {
                return Err("the authorization request was denied by policy");
            }
        }
        let code = Code {
            session: self.begin_session(Some(user), &query["client_id"], &query["scope"]),
            redirect_uri: query["redirect_uri"].clone(),
            challenge: query["code_challenge"].clone(),
        };
        let text = unique("code");
        self.oauth.codes.insert(text.clone(), code);
        let pairs = [("code", &text), ("state", &query["state"])];
        redirect.query_pairs_mut().extend_pairs(pairs);
        Ok(redirect.into())
    }

    pub(super) fn exchange(&mut self, request: &Message) -> (u16, Value) {
        let form = fields(&request.body);
        let granted = match &*form["grant_type"] {
            "client_credentials" => return self.sign_client_in(&form, request),
            "authorization_code" => self.redeem_code(&form),
            "refresh_token" => self.redeem_refresh_token(&form),
            _ => return refusal("unsupported_grant_type"),
        };
        let Some(session) = granted else {
            return refusal("invalid_grant");
        };
        let access_token = self.issue(session, "mat");
        let mut reply = token_reply(&access_token);
        if self.client(&form["client_id"]).unwrap()["grant_types"].has("refresh_token") {
            let (text, tokens) = (unique("mar_"), &mut self.oauth.refresh_tokens);
            if let Some(used) = form.get("refresh_token") {
                tokens.get_mut(used).unwrap().successor = Some(text.clone());
            }
            reply["refresh_token"] = text.as_str().into();
            let token = RefreshToken {
                access_token,
                successor: None,
            };
            tokens.insert(text, token);
        }
        (200, reply)
    }

    fn sign_client_in(
        &mut self,
        form: &HashMap<String, String>,
        request: &Message,
    ) -> (u16, Value) {
        let (id, secret) = ADMIN_CLIENT;
        let expected = format!("Basic {}", STANDARD.encode(format!("{id}:{secret}")));
        if request.header("authorization") != Some(&expected) {
            return (401, json!({ "error": "invalid_client" }));
        }
        if form["scope"] != MAS_ADMIN_SCOPE {
            return (403, json!({ "error": "invalid_scope" }));
        }
        let session = self.begin_session(None, id, MAS_ADMIN_SCOPE);
        (200, token_reply(&self.issue(session, "mat")))
    }

    fn redeem_code(&mut self, form: &HashMap<String, String>) -> Option<usize> {
        let code = self.oauth.codes.remove(&form["code"])?;
        let verifier = form.get("code_verifier")?;
        let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, verifier.as_bytes());
        let is_right = URL_SAFE_NO_PAD.encode(hash) == code.challenge
            && (43..=128).contains(&verifier.len())
            && form["redirect_uri"] == code.redirect_uri
            && form["client_id"] == self.sessions[code.session].client;
        is_right.then_some(code.session)
    }

    /// A refresh token works once, and again only while what it was exchanged for is unused.
    fn redeem_refresh_token(&mut self, form: &HashMap<String, String>) -> Option<usize> {
        let token = self.oauth.refresh_tokens.get(&form["refresh_token"])?;
        let (access_token, successor) = (token.access_token.clone(), token.successor.clone());
        let session = self.tokens[&access_token].session;
        if !self.is_active(session) || form["client_id"] != self.sessions[session].client {
            return None;
        }
        if let Some(successor) = successor {
            let next = &self.oauth.refresh_tokens[&successor];
            let next_access = self.tokens.get_mut(&next.access_token).unwrap();
            if next.successor.is_some() || next_access.is_used {
                return None;
            }
            next_access.is_revoked = true;
            self.oauth.refresh_tokens.remove(&successor);
        }
        self.tokens.get_mut(&access_token).unwrap().is_revoked = true;
        Some(session)
    }

    /// An unknown token is no error.
    pub(super) fn revoke(&mut self, request: &Message) -> (u16, Value) {
        let form = fields(&request.body);
        let refresh_token = self.oauth.refresh_tokens.get(&form["token"]);
        let session = match refresh_token.filter(|token| token.successor.is_none()) {
            Some(token) => Some(self.tokens[&token.access_token].session),
            None => self.valid_token(&form["token"]).map(|token| token.session),
        };
        if let Some(session) = session {
            if form["client_id"] != self.sessions[session].client {
                return (401, json!({ "error": "unauthorized_client" }));
            }
            self.sessions[session].is_finished = true;
        }
        (200, Value::Null)
    }
}

fn token_reply(access_token: &str) -> Value {
    json!({ "access_token": access_token, "token_type": "Bearer", "expires_in": TOKEN_LIFETIME.as_secs() })
}
