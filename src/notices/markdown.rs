//! Turns the Markdown that someone wrote into the content of a message, and into a preview of it.

use pulldown_cmark::{Alignment, Event, HeadingLevel, Options, Parser, Tag, TagEnd, html};
use serde_json::{Value, json};

use crate::matrix::{Error, Result};

/// An event holds 65,536 bytes, its envelope included.
const MAX_CONTENT: usize = 60_000;
const LINK_SCHEMES: [&str; 4] = ["https://", "http://", "mailto:", "matrix:"];

fn parse(markdown: &str) -> impl Iterator<Item = Event<'_>> {
    let options = Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TABLES;
    Parser::new_ext(markdown, options).map(|event| match event {
        // Text in angle brackets is far more often a placeholder or an address than markup.
        Event::Html(text) | Event::InlineHtml(text) => Event::Text(text),
        Event::SoftBreak => Event::HardBreak,
        event => event,
    })
}

/// The content of an `m.text` message. It fails if the text is empty or too long for an event.
pub fn content(markdown: &str) -> Result<Value> {
    // A browser ends the lines of a form with both characters.
    let markdown = markdown.trim().replace("\r\n", "\n");
    if markdown.is_empty() {
        return Err(Error::invalid("The message is empty."));
    }
    let mut html = String::new();
    html::push_html(&mut html, parse(&markdown));
    let content = json!({ "msgtype": "m.text", "body": markdown, "format": "org.matrix.custom.html", "formatted_body": html.trim_end(), "m.mentions": {} });
    let size = content.to_string().len();
    if size > MAX_CONTENT {
        return Err(Error::invalid(format!(
            "The message takes {size} bytes with its HTML, and an event holds {MAX_CONTENT}. Shorten it."
        )));
    }
    Ok(content)
}

/// The message as HTML that a page can hold. It loads nothing and has no styles. An image, and a
/// link that clients would not follow, show as their text.
pub fn preview_html(markdown: &str) -> String {
    let mut events = Vec::new();
    let mut kept_links = Vec::new();
    for mut event in parse(markdown.trim()) {
        match &mut event {
            Event::Start(Tag::Image { .. }) | Event::End(TagEnd::Image) => continue,
            Event::Start(Tag::Link { dest_url, .. }) => {
                let is_kept = LINK_SCHEMES.iter().any(|it| dest_url.starts_with(it));
                kept_links.push(is_kept);
                if !is_kept {
                    continue;
                }
            }
            Event::End(TagEnd::Link) => {
                let is_kept = kept_links.pop().unwrap_or_default();
                if !is_kept {
                    continue;
                }
            }
            Event::Start(Tag::Table(columns)) => columns.fill(Alignment::None),
            // The page has the higher levels.
            Event::Start(Tag::Heading { level, .. }) | Event::End(TagEnd::Heading(level)) => {
                *level = HeadingLevel::H3.max(*level);
            }
            _ => {}
        }
        events.push(event);
    }
    let mut html = String::new();
    html::push_html(&mut html, events.into_iter());
    html
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn a_preview_runs_and_loads_nothing(
            markdown in r#"(<script>|<img src=x>|!?\[a\]\((javascript:x|https://x|//x)\)|<javascript:x>|\n\n\|a\|\n\|:-:\|\n|\n# |[\[\]`*"\n ]){1,20}"#
        ) {
            let html = preview_html(&markdown);
            for forbidden in ["<script", "<img", "style=", "<h1", "href=\"j", "href=\"/"] {
                prop_assert!(!html.contains(forbidden), "{html}");
            }
            prop_assert_eq!(html.matches("<a ").count(), html.matches("</a>").count());
        }
    }

    #[test]
    fn a_preview_keeps_emphasis_and_links() {
        assert_eq!(
            preview_html("**Read** [this](https://example.org)"),
            "<p><strong>Read</strong> <a href=\"https://example.org\">this</a></p>\n"
        );
    }
}
