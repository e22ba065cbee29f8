//! `astrocyte suppression`.

use std::sync::Arc;

use anyhow::Result;
use clap::Subcommand;

use super::output::Output;
use crate::pipeline::Pipeline;

#[derive(Subcommand)]
pub enum Command {}

/// Runs one subcommand.
pub async fn run(_: &Arc<Pipeline>, command: Command, _: Output) -> Result<()> {
    match command {}
}
