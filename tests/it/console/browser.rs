//! As much of a browser as the console needs: cookies, forms and redirects.

use std::{collections::BTreeMap, sync::Mutex};

use reqwest::{blocking::RequestBuilder, header::HeaderMap};

use crate::harness::*;

pub struct Page {
    pub status: u16,
    pub headers: HeaderMap,
    pub html: String,
}

impl Page {
    pub fn header(&self, name: &str) -> &str {
        let value = self.headers.get(name);
        value.map_or("", |value| value.to_str().unwrap())
    }

    /// The value of the first hidden field with this name.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        let start = format!("name=\"{name}\" value=\"");
        let rest = self.html.split_once(&start).expect(&self.html).1;
        rest.split('"').next().unwrap().to_owned()
    }

    /// Asserts the status, and that the page has these words.
    #[track_caller]
    pub fn says(&self, status: u16, words: &str) -> &Self {
        assert!(
            self.status == status && self.html.contains(words),
            "expected {status} with {words:?}, got {} {}\n{}",
            self.status,
            self.header("location"),
            self.html
        );
        self
    }

    /// Asserts a redirect, and returns where it leads.
    #[track_caller]
    pub fn redirect(&self) -> String {
        assert_eq!(self.status, 303, "{}", self.html);
        self.header("location").to_owned()
    }
}

pub fn form(fields: &[(&str, &str)]) -> String {
    let mut form = url::form_urlencoded::Serializer::new(String::new());
    form.extend_pairs(fields).finish()
}

pub struct Browser {
    pub base: String,
    pub cookies: Mutex<BTreeMap<String, String>>,
    /// The token in its session's forms.
    pub csrf: String,
    /// What a proxy in front would add.
    pub headers: Vec<(&'static str, String)>,
}

impl Browser {
    pub fn at(base: &str) -> Self {
        Self {
            base: base.to_owned(),
            cookies: Mutex::default(),
            csrf: String::new(),
            headers: Vec::new(),
        }
    }

    /// Signed in with the user's password.
    #[track_caller]
    pub fn of(user: &User, sidecar: &Sidecar) -> Self {
        Self::at(&sidecar.console).signed_in(&[("user", &user.id), ("password", PASSWORD)])
    }

    #[track_caller]
    pub fn signed_in(mut self, fields: &[(&str, &str)]) -> Self {
        assert_eq!(self.sign_in(fields).redirect(), "/");
        self.csrf = self.get("/").field("csrf");
        self
    }

    /// The same cookies, at another replica or kept for later.
    pub fn copy_at(&self, base: &str) -> Self {
        Self {
            cookies: self.cookies.lock().unwrap().clone().into(),
            csrf: self.csrf.clone(),
            ..Self::at(base)
        }
    }

    pub fn cookie_header(&self) -> String {
        let cookies = self.cookies.lock().unwrap();
        let pairs = cookies
            .iter()
            .map(|(name, value)| format!("{name}={value}"));
        pairs.collect::<Vec<_>>().join("; ")
    }

    pub fn send(&self, mut request: RequestBuilder) -> Page {
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        let request = request.header("cookie", self.cookie_header());
        let answer = Answer::of(request.send().unwrap());
        let mut cookies = self.cookies.lock().unwrap();
        for line in answer.headers.get_all("set-cookie") {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            match pair.split_once('=').unwrap() {
                (name, "") => cookies.remove(name),
                (name, value) => cookies.insert(name.into(), value.into()),
            };
        }
        Page {
            status: answer.status,
            headers: answer.headers,
            html: String::from_utf8_lossy(&answer.body).into_owned(),
        }
    }

    pub fn get(&self, path: &str) -> Page {
        self.send(http().get(format!("{}{path}", self.base)))
    }

    /// A form with just these fields.
    pub fn form(&self, path: &str, fields: &[(&str, &str)]) -> RequestBuilder {
        http()
            .post(format!("{}{path}", self.base))
            .header("content-type", "application/x-www-form-urlencoded")
            .body(form(fields))
    }

    /// Sends a form as one of the console's pages does.
    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Page {
        let fields = [fields, &[("csrf", &self.csrf)]].concat();
        self.send(self.form(path, &fields).header("origin", &self.base))
    }

    /// Sends a form that must work, and opens the page that follows.
    #[track_caller]
    pub fn submit(&self, path: &str, fields: &[(&str, &str)]) -> Page {
        self.get(&self.post(path, fields).redirect())
    }

    pub fn sign_in(&self, fields: &[(&str, &str)]) -> Page {
        let csrf = self.get("/sign-in").field("csrf");
        self.send(self.form("/sign-in", &[fields, &[("csrf", &csrf)]].concat()))
    }

    pub fn is_signed_in(&self) -> bool {
        let page = self.get("/");
        assert!([200, 303].contains(&page.status), "{}", page.html);
        page.status == 200
    }
}

/// How many devices the console has logged in for this user, as Synapse has them.
pub fn console_devices(synapse: &Synapse, user: &User) -> usize {
    let path = format!("v2/users/{}/devices", user.id);
    let devices = synapse.admin_get(&path).ok();
    let devices = devices["devices"].list().iter();
    devices
        .filter(|device| device["display_name"] == "Astrocyte console")
        .count()
}
