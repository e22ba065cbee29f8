//! `astrocyte classify`, with which the endpoint table is compared with the routes of a Synapse.

use anyhow::{Context as _, Result};

use super::output;
use crate::endpoint::classify;

/// Prints a line for each line of standard input.
pub fn run() -> Result<()> {
    let routes = crate::app::added_routes();
    for line in std::io::stdin().lines() {
        let line = line?;
        let (method, path) = line
            .split_once(' ')
            .context("write each line as METHOD PATH")?;
        let endpoint = classify(&method.parse()?, path, &routes);
        let room = endpoint.room.as_ref().map_or("-", |room| room.as_str());
        let reply = if endpoint.shape.is_some() {
            "inspected"
        } else {
            "-"
        };
        output::line(&format!("{} {room} {reply}", endpoint.action.label()));
    }
    Ok(())
}
