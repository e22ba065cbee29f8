//! A headless Chromium on a sidecar's console, driven through `tests/support/browser.mjs`.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, ChildStdout, Command, Stdio},
};

use crate::harness::*;

pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
}

impl Browser {
    pub fn start(sidecar: &Sidecar) -> Self {
        Self::at(&sidecar.console, &[])
    }

    pub fn without_javascript(sidecar: &Sidecar) -> Self {
        Self::at(&sidecar.console, &["--no-javascript"])
    }

    fn at(origin: &str, options: &[&str]) -> Self {
        let installed = Path::new(env!("CARGO_TARGET_TMPDIR")).join("browser");
        succeed(Command::new(format!("{ROOT}/tests/support/install_browser.sh")).arg(&installed));
        let mut process = Command::new(installed.join("node"))
            .arg(format!("{ROOT}/tests/support/browser.mjs"))
            .arg(&installed)
            .arg(origin)
            .args(options)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        Self { process, replies }
    }

    /// Runs one of the script's actions, and returns its result.
    #[track_caller]
    pub fn does(&mut self, action: Value) -> Value {
        writeln!(self.process.stdin.as_mut().unwrap(), "{action}").unwrap();
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        let mut reply: Value = line
            .parse()
            .expect("Chromium has not started, or has ended");
        if let Some(error) = reply["error"].as_str() {
            panic!("{action}: {error}");
        }
        reply["result"].take()
    }

    #[track_caller]
    pub fn open(&mut self, path: &str) -> Shown {
        Shown(self.does(json!(["open", path])).text())
    }

    #[track_caller]
    pub fn follow(&mut self, link: &str) -> Shown {
        Shown(self.does(json!(["follow", link])).text())
    }

    /// Fills in the form that has this button, and presses the button.
    #[track_caller]
    pub fn submit(&mut self, button: &str, fields: Value) -> Shown {
        Shown(self.does(json!(["submit", button, fields])).text())
    }

    /// Waits until a page that shows progress has shown its end.
    #[track_caller]
    pub fn finish(&mut self) -> Shown {
        Shown(self.does(json!(["finish"])).text())
    }

    pub fn address(&mut self) -> String {
        self.does(json!(["address"])).text()
    }

    #[track_caller]
    pub fn sign_in(&mut self, user: &User) -> Shown {
        self.open("/sign-in");
        let login = json!({ "user": user.localpart(), "password": PASSWORD });
        self.submit("Sign in", login)
    }

    /// Checks the page with axe, light and dark, and at a phone's width.
    #[track_caller]
    pub fn inspect(&mut self) {
        self.does(json!(["inspect"]));
    }

    /// Fails if `inspect` has found a fault, or any page has broken its policy or called another host.
    #[track_caller]
    pub fn assert_faultless(&mut self) {
        let faults = self.does(json!(["faults"]));
        assert!(faults == json!([]), "{faults:#}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the script's input, and it then ends Chromium.
        let _ = self.process.wait();
    }
}

/// The text of a page's main part.
pub struct Shown(pub String);

impl Shown {
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.0.contains(text), "{text:?} is not in:\n{}", self.0);
        self
    }

    #[track_caller]
    pub fn lacks(&self, text: &str) -> &Self {
        assert!(!self.0.contains(text), "{text:?} is in:\n{}", self.0);
        self
    }
}

#[test]
fn the_inspection_finds_each_kind_of_fault_in_a_page_that_has_them() {
    let elsewhere = Mock::answering(json!({}));
    let page = format!(
        "<!DOCTYPE html><html lang=en><title>Faults</title>\
         <main><p style='color: red'>{}</p>\
         <img alt='' src='{}/image'><table bgcolor=navy><tr><td>Dim</table></main>",
        "w".repeat(100),
        elsewhere.url
    );
    let site = Mock::start(move |_, wire| {
        let headers = "content-type: text/html\r\ncontent-security-policy: style-src 'none'\r\n";
        wire.reply(200, headers, &page);
    });
    let mut browser = Browser::at(&site.url, &[]);
    browser.open("/");
    browser.inspect();
    let faults = browser.does(json!(["faults"]));
    for fault in [
        "Content Security Policy",
        "a request left for",
        "px wide",
        "light: color-contrast",
    ] {
        assert!(faults.has(fault), "{fault} is not in {faults:#}");
    }
    assert!(elsewhere.seen("image").is_empty());
}
