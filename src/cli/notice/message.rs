//! Turns the Markdown that an operator wrote into the content of a message.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use pulldown_cmark::{Event, Options as Markdown, Parser};
use serde_json::{Value, json};

use crate::config::text;

/// An event holds 65,536 bytes, its envelope included.
const MAX_CONTENT: usize = 60_000;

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

/// The content of an `m.text` message. It fails if the text is empty or too long for an event.
pub fn content(markdown: &str) -> Result<Value> {
    // Text in angle brackets is far more often a placeholder or an address than markup.
    let events = Parser::new_ext(
        markdown,
        Markdown::ENABLE_STRIKETHROUGH | Markdown::ENABLE_TABLES,
    )
    .map(|event| match event {
        Event::Html(text) | Event::InlineHtml(text) => Event::Text(text),
        Event::SoftBreak => Event::HardBreak,
        event => event,
    });
    let mut html = String::new();
    pulldown_cmark::html::push_html(&mut html, events);
    let content = json!({ "msgtype": "m.text", "body": markdown, "format": "org.matrix.custom.html", "formatted_body": html.trim_end(), "m.mentions": {} });
    match content.to_string().len() {
        _ if markdown.is_empty() => bail!("the message is empty"),
        size if size > MAX_CONTENT => bail!(
            "the message takes {size} bytes with its HTML, and an event holds {MAX_CONTENT}; shorten it"
        ),
        _ => Ok(content),
    }
}
