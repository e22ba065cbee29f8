//! The stylesheet, the script and the icon, which are built into the program.

use std::sync::LazyLock;

use bytes::Bytes;
use http::header;

use crate::{
    console::reply,
    matrix::{Result, digest},
    wire::Response,
};

const STYLESHEET: &str = include_str!("../assets/console.css");
const SCRIPT: &str = include_str!("../assets/console.js");
const ICON: &str = include_str!("../assets/icon.svg");

/// What pages put in the query of an asset's address, so that an upgrade is seen at once.
pub fn version() -> &'static str {
    static VERSION: LazyLock<String> = LazyLock::new(|| digest([STYLESHEET, SCRIPT, ICON]));
    &VERSION
}

fn asset(content_type: &'static str, content: &'static str) -> Result<Response> {
    let mut response = reply::with_type(content_type, Bytes::from_static(content.as_bytes()));
    reply::set(&mut response, header::CACHE_CONTROL, "max-age=3600");
    Ok(response)
}

/// `GET /console.css`.
pub async fn stylesheet() -> Result<Response> {
    asset("text/css; charset=utf-8", STYLESHEET)
}

/// `GET /console.js`.
pub async fn script() -> Result<Response> {
    asset("text/javascript; charset=utf-8", SCRIPT)
}

/// `GET /icon.svg`.
pub async fn icon() -> Result<Response> {
    asset("image/svg+xml", ICON)
}
