//! The options that give the Markdown of a message.

use std::path::PathBuf;

use anyhow::{Result, anyhow};

use crate::config::text;

/// The two ways to give a message.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Text {
    /// The message, in Markdown
    #[arg(short, long)]
    message: Option<String>,
    /// A Markdown file with the message
    #[arg(long, value_name = "FILE")]
    message_file: Option<PathBuf>,
}

impl Text {
    /// The Markdown, without the white space around it.
    pub fn read(&self) -> Result<String> {
        let markdown = match &self.message_file {
            Some(file) => text::read(file).map_err(|problem| anyhow!(problem))?,
            None => self.message.clone().unwrap_or_default(),
        };
        Ok(markdown.trim().to_owned())
    }
}
