//! Every route of the console, and who may use it. The tests of roles read this table.

use futures_util::{FutureExt, future::BoxFuture};
use http::Method;

use super::{
    access::Person,
    browser::Cookie,
    pages::{
        assets, audit, broadcast, compose, inbox, media, notice, policy_lists, report,
        report_actions, room, room_deletion, sign_in, sign_in_mas, spam,
    },
    visit::Visit,
};
use crate::{matrix::Result, wire::Response};
use Handler::{Admin, Anyone, Staff};

type Reply<'a> = BoxFuture<'a, Result<Response>>;

/// What answers a route, under the role that it needs.
#[derive(Clone, Copy)]
pub enum Handler {
    Anyone(for<'a> fn(&'a Visit) -> Reply<'a>),
    /// The staff, the moderators and the admins.
    Staff(for<'a> fn(&'a Visit, &'a Person) -> Reply<'a>),
    Admin(for<'a> fn(&'a Visit, &'a Person) -> Reply<'a>),
}

/// One method on one path.
pub struct Route {
    method: Method,
    pub path: &'static str,
    pub handler: Handler,
    /// The page that holds the route's form, and is shown again if that fails.
    form_page: &'static str,
}

impl Route {
    const fn get(path: &'static str, handler: Handler) -> Self {
        Self {
            method: Method::GET,
            path,
            handler,
            form_page: "",
        }
    }

    const fn post(path: &'static str, form_page: &'static str, handler: Handler) -> Self {
        Self {
            method: Method::POST,
            path,
            handler,
            form_page,
        }
    }

    /// The route for a request, if there is one.
    pub fn find(method: &Method, path: &str) -> Option<&'static Self> {
        let method = if method == Method::HEAD {
            &Method::GET
        } else {
            method
        };
        let mut routes = ROUTES.iter();
        routes.find(|route| route.method == method && route.path == path)
    }

    /// The route of the page that holds this one's form.
    pub fn form_page(&self) -> Option<&'static Self> {
        Self::find(&Method::GET, self.form_page)
    }

    /// The cookie from whose secret the token in this route's form comes.
    pub fn form_cookie(&self) -> Cookie {
        match self.path {
            "/sign-in" => Cookie::SignIn,
            _ => Cookie::Session,
        }
    }

    /// Whether it changes something, and so must be finished even if the browser leaves.
    pub fn has_effects(&self) -> bool {
        self.method == Method::POST
            || self.path == "/sign-in/return"
            || self.path.starts_with("/sign-in/mas")
    }

    /// Whether its form can hold a list of recipients.
    pub fn takes_upload(&self) -> bool {
        self.path == "/notices/new"
    }
}

#[rustfmt::skip]
static ROUTES: &[Route] = &[
    Route::get("/console.css", Anyone(|_| assets::stylesheet().boxed())),
    Route::get("/console.js", Anyone(|_| assets::script().boxed())),
    Route::get("/icon.svg", Anyone(|_| assets::icon().boxed())),
    Route::get("/sign-in", Anyone(|v| sign_in::show(v).boxed())),
    Route::post("/sign-in", "/sign-in", Anyone(|v| sign_in::submit(v).boxed())),
    Route::get("/sign-in/sso", Anyone(|v| sign_in::leave_for_provider(v).boxed())),
    Route::get("/sign-in/return", Anyone(|v| sign_in::return_from_provider(v).boxed())),
    Route::get("/sign-in/mas", Anyone(|v| sign_in_mas::leave_for_mas(v).boxed())),
    Route::get("/sign-in/mas/return", Anyone(|v| sign_in_mas::return_from_mas(v).boxed())),
    // It asks for no role, so that it works while Synapse is away.
    Route::post("/sign-out", "", Anyone(|v| sign_in::sign_out(v).boxed())),

    Route::get("/", Staff(|v, p| inbox::show(v, p).boxed())),
    Route::get("/reports", Staff(|v, p| report::list(v, p).boxed())),
    Route::get("/report", Staff(|v, p| report::show(v, p).boxed())),
    Route::get("/report/media", Staff(|v, p| media::download(v, p).boxed())),
    Route::post("/report/close", "/report", Staff(|v, p| report_actions::close(v, p).boxed())),
    Route::post("/report/reopen", "/report", Staff(|v, p| report_actions::reopen(v, p).boxed())),
    Route::post("/report/reply", "/report", Staff(|v, p| report_actions::reply(v, p).boxed())),
    Route::post("/report/redact", "/report", Staff(|v, p| report_actions::redact(v, p).boxed())),
    Route::post("/report/warn", "/report", Admin(|v, p| report_actions::warn(v, p).boxed())),
    Route::post("/report/suspend", "/report", Admin(|v, p| report_actions::suspend(v, p).boxed())),
    Route::post("/report/lock", "/report", Admin(|v, p| report_actions::lock(v, p).boxed())),

    Route::get("/notice", Staff(|v, p| notice::show(v, p).boxed())),
    Route::post("/notice/reply", "/notice", Staff(|v, p| notice::reply(v, p).boxed())),
    Route::post("/notice/release", "/notice", Staff(|v, p| notice::release(v, p).boxed())),
    Route::post("/notice/unsuspend", "/notice", Admin(|v, p| notice::unsuspend(v, p).boxed())),
    Route::get("/notices", Admin(|v, p| notice::list(v, p).boxed())),
    Route::get("/notices/new", Admin(|v, p| compose::show(v, p).boxed())),
    Route::post("/notices/new", "/notices/new", Admin(|v, p| compose::submit(v, p).boxed())),
    Route::get("/broadcasts", Admin(|v, p| broadcast::list(v, p).boxed())),
    Route::get("/broadcast", Admin(|v, p| broadcast::show(v, p).boxed())),
    Route::post("/broadcast/cancel", "/broadcast", Admin(|v, p| broadcast::cancel(v, p).boxed())),
    Route::post("/broadcast/release", "/broadcast", Admin(|v, p| broadcast::release(v, p).boxed())),

    Route::get("/rooms", Admin(|v, p| room::list(v, p).boxed())),
    Route::get("/room", Admin(|v, p| room::show(v, p).boxed())),
    Route::post("/room/block", "/room", Admin(|v, p| room::block(v, p).boxed())),
    Route::post("/room/unblock", "/room", Admin(|v, p| room::unblock(v, p).boxed())),
    Route::get("/room/delete", Admin(|v, p| room_deletion::ask(v, p).boxed())),
    Route::post("/room/delete", "/room/delete", Admin(|v, p| room_deletion::begin(v, p).boxed())),
    Route::get("/room/deletion", Admin(|v, p| room_deletion::show(v, p).boxed())),

    Route::get("/spam", Admin(|v, p| spam::show(v, p).boxed())),
    Route::post("/spam/undo", "/spam", Admin(|v, p| spam::undo(v, p).boxed())),
    Route::get("/spam/senders", Admin(|v, p| spam::senders(v, p).boxed())),
    Route::post("/spam/trust", "/spam/senders", Admin(|v, p| spam::trust(v, p).boxed())),
    Route::post("/spam/forget", "/spam/senders", Admin(|v, p| spam::forget(v, p).boxed())),
    Route::get("/spam/lists", Admin(|v, p| policy_lists::show(v, p).boxed())),
    Route::get("/spam/rules", Admin(|v, p| policy_lists::rules(v, p).boxed())),
    Route::post("/spam/confirm", "/spam/lists", Admin(|v, p| policy_lists::confirm(v, p).boxed())),
    Route::post("/spam/pause", "/spam/lists", Admin(|v, p| policy_lists::pause(v, p).boxed())),
    Route::post("/spam/resume", "/spam/lists", Admin(|v, p| policy_lists::resume(v, p).boxed())),

    Route::get("/audit", Admin(|v, p| audit::show(v, p).boxed())),
    Route::get("/audit.csv", Admin(|v, p| audit::export(v, p).boxed())),
];
