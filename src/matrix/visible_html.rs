//! Reduces a message's HTML to what its reader sees.
//!
//! That is the text, with its links, images, colours and formulas. Comments, empty elements and all
//! other attributes are left out. The result is plain text, and must be escaped like any other.

/// Clients show nothing of what is inside these.
const HIDDEN_ELEMENTS: [&str; 3] = ["mx-reply", "script", "style"];
/// These part the words on their two sides.
const BREAKING_ELEMENTS: [&str; 7] = ["br", "p", "div", "li", "td", "th", "tr"];
/// The longest character reference that is decoded.
const MAX_REFERENCE: usize = 32;

/// An opening or a closing tag.
struct Tag<'a> {
    /// In lower case. That of a closing tag starts with a slash.
    name: String,
    attributes: Vec<(&'a str, &'a str)>,
}

impl Tag<'_> {
    /// The values of the attributes that change what is shown.
    fn shown_values(&self) -> String {
        let shown: &[&str] = match self.name.as_str() {
            "a" => &["href"],
            "img" => &["src", "alt"],
            "font" | "span" => &[
                "color",
                "data-mx-color",
                "data-mx-bg-color",
                "data-mx-maths",
            ],
            "div" => &["data-mx-maths"],
            _ => &[],
        };
        let mut values = String::new();
        for wanted in shown {
            let mut attributes = self.attributes.iter();
            if let Some((_, value)) = attributes.find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            {
                values.push_str(&format!(" {value} "));
            }
        }
        values
    }
}

/// Splits a text before the first character that fits, or else at its end.
fn split_before(text: &str, fits: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(fits).unwrap_or(text.len()))
}

/// What follows the first `end` in a text.
fn after<'a>(text: &'a str, end: &str) -> &'a str {
    text.split_once(end).map_or("", |(_, rest)| rest)
}

/// Reads a tag from just after its `<`, and returns it with the HTML that follows.
fn read_tag(html: &str) -> (Tag<'_>, &str) {
    let ends_word = |character: char| character.is_whitespace() || character == '>';
    let (name, mut rest) = split_before(html, ends_word);
    let mut tag = Tag {
        name: name.trim_end_matches('/').to_ascii_lowercase(),
        attributes: Vec::new(),
    };
    loop {
        rest = rest.trim_start();
        if rest.is_empty() || rest.starts_with('>') {
            return (tag, after(rest, ">"));
        }
        let (name, after_name) = split_before(rest, |it| ends_word(it) || it == '=');
        let Some(value) = after_name.trim_start().strip_prefix('=') else {
            rest = after_name;
            continue;
        };
        let value = value.trim_start();
        let (value, after_value) = match value.chars().next() {
            Some(quote @ ('"' | '\'')) => value[1..].split_once(quote).unwrap_or_default(),
            _ => split_before(value, ends_word),
        };
        tag.attributes.push((name, value));
        rest = after_value;
    }
}

/// Reads a reference such as `&#98;` from the start of a text, and returns it with what follows.
fn read_reference(html: &str) -> Option<(char, &str)> {
    let start = &html[..html.floor_char_boundary(MAX_REFERENCE)];
    let (name, _) = start.strip_prefix('&')?.split_once(';')?;
    let character = match name {
        "amp" => '&',
        "lt" => '<',
        "gt" => '>',
        "quot" => '"',
        "nbsp" => ' ',
        "shy" => '\u{ad}',
        _ => {
            let number = name.strip_prefix('#')?;
            let code = match number.strip_prefix(['x', 'X']) {
                Some(hexadecimal) => u32::from_str_radix(hexadecimal, 16),
                None => number.parse(),
            };
            char::from_u32(code.ok()?)?
        }
    };
    Some((character, after(html, ";")))
}

/// Whether a character leaves no trace on the screen, not even a gap.
pub fn is_invisible(character: char) -> bool {
    matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}'..='\u{2064}' | '\u{feff}')
}

/// The visible part of a message, while it is collected.
#[derive(Default)]
struct Visible {
    text: String,
    /// The shown attribute values of each element that is open and has no content yet.
    still_empty: Vec<String>,
    /// The closing tag that ends the hidden element which is open.
    hidden_until: Option<String>,
}

impl Visible {
    fn add_character(&mut self, character: char) {
        if self.hidden_until.is_some() || is_invisible(character) {
            return;
        }
        if !character.is_whitespace() {
            self.text.extend(self.still_empty.drain(..));
        }
        self.text.push(character);
    }

    fn add_tag(&mut self, tag: &Tag) {
        let name = tag.name.as_str();
        if self.hidden_until.is_some() {
            self.hidden_until.take_if(|closing| closing == name);
            return;
        }
        if BREAKING_ELEMENTS.contains(&name.trim_start_matches('/')) {
            self.text.push(' ');
        }
        if HIDDEN_ELEMENTS.contains(&name) {
            self.hidden_until = Some(format!("/{name}"));
        } else if name == "img" {
            for character in tag.shown_values().chars() {
                self.add_character(character);
            }
        } else if name.starts_with('/') {
            self.still_empty.pop();
        } else if name != "br" && name != "hr" {
            self.still_empty.push(tag.shown_values());
        }
    }
}

/// What the reader of this HTML sees, as text.
pub fn visible_text(html: &str) -> String {
    let starts_tag = |character: char| character.is_ascii_alphabetic() || "/!?".contains(character);
    let mut visible = Visible::default();
    let mut rest = html;
    while let Some(first) = rest.chars().next() {
        if rest.starts_with("<!--") {
            rest = after(&rest[2..], "-->");
        } else if first == '<' && rest[1..].starts_with(starts_tag) {
            let (tag, after_tag) = read_tag(&rest[1..]);
            visible.add_tag(&tag);
            rest = after_tag;
        } else {
            let (character, after_character) =
                read_reference(rest).unwrap_or((first, &rest[first.len_utf8()..]));
            visible.add_character(character);
            rest = after_character;
        }
    }
    visible.text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_what_is_shown_is_kept() {
        for (html, expected) in [
            ("b<!-- 1 > 0 -->u<b></b><i title='>'>y</i>", "buy"),
            (
                "<a href=1></a><font color=red><b></b></font>&#98;&#x75;y",
                "buy",
            ),
            ("<mx-reply><b>1</b></mx-reply><b href=1>buy</b>", "buy"),
            ("1 < 2 &amp; 3<br/>4", "1 < 2 & 3 4"),
            ("<A HREF = \"x\"><b>y</b></A>", " x y"),
            ("<img alt='a' src=s>", " s  a "),
            ("<span data-mx-color=red>up</span>", " red up"),
        ] {
            assert_eq!(visible_text(html), expected, "{html}");
        }
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(512))]

        #[test]
        fn a_comment_or_an_empty_link_changes_nothing_whatever_follows(
            rest in "([<>/='\"&#;!é a1-]|img|href|<!--){0,30}",
            noise in "[a-z0-9]{0,8}",
        ) {
            let padded = format!("<!--{noise}--><a href='{noise}'></a>{rest}");
            prop_assert_eq!(visible_text(&padded), visible_text(&rest));
        }
    }
}
