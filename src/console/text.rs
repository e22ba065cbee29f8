//! How templates show users' text, times and links.
//!
//! Templates escape everything. What a user wrote also goes through `shown` or `short`, which keep
//! it from changing the direction of the text around it, and show the characters that have no shape.

use std::{
    fmt::{self, Display, Write},
    time::Duration,
};

use askama::filters::HtmlSafe;

use crate::{
    matrix::{DAY_MS, HOUR_MS, MINUTE_MS, now_ms, timestamp},
    wire::query::escape,
};

/// More than an event can hold.
pub const MAX_SHOWN: usize = 70_000;
/// For a name or an ID in a list.
const MAX_SHORT: usize = 100;

/// Whether a character cannot be seen, and can reorder or hide the text around it. The joiners that
/// emoji and some scripts need are not among these.
pub fn is_invisible(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}'
                | '\u{200b}'
                | '\u{200e}'..='\u{200f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
                | '\u{feff}'
                | '\u{fff9}'..='\u{fffb}'
        )
}

/// A user's text as HTML.
pub struct Shown<'a> {
    text: &'a str,
    max_characters: usize,
}

impl HtmlSafe for Shown<'_> {}

impl Display for Shown<'_> {
    fn fmt(&self, html: &mut fmt::Formatter) -> fmt::Result {
        html.write_str("<bdi>")?;
        let mut characters = self.text.chars();
        for character in characters.by_ref().take(self.max_characters) {
            match character {
                '<' | '>' | '&' | '"' | '\'' => write!(html, "&#{};", u32::from(character))?,
                '\n' | '\t' => html.write_char(character)?,
                _ if is_invisible(character) => write!(
                    html,
                    "<span class=\"mark\">U+{:04X}</span>",
                    u32::from(character)
                )?,
                _ => html.write_char(character)?,
            }
        }
        if characters.next().is_some() {
            html.write_char('…')?;
        }
        html.write_str("</bdi>")
    }
}

/// The ways in which a template uses a string.
pub trait Text: AsRef<str> {
    /// The whole text, for the content of an element.
    fn shown(&self) -> Shown<'_> {
        Shown {
            text: self.as_ref(),
            max_characters: MAX_SHOWN,
        }
    }

    /// As `shown`, and cut to a length that suits a list.
    fn short(&self) -> Shown<'_> {
        Shown {
            text: self.as_ref(),
            max_characters: MAX_SHORT,
        }
    }

    /// The text as one value in a query, or one segment of a path.
    fn in_url(&self) -> String {
        escape(self.as_ref()).to_string()
    }
}

impl<T: AsRef<str> + ?Sized> Text for T {}

/// A `<time>` element.
pub struct Moment {
    at: i64,
    words: String,
}

impl HtmlSafe for Moment {}

impl Display for Moment {
    fn fmt(&self, html: &mut fmt::Formatter) -> fmt::Result {
        let (exact, readable) = (timestamp(self.at), readable(self.at));
        write!(
            html,
            "<time datetime=\"{exact}\" title=\"{readable} UTC\">{}</time>",
            self.words
        )
    }
}

fn readable(ms: i64) -> String {
    timestamp(ms).replace('T', " ").replace('Z', "")
}

fn age_in_words(age_ms: i64) -> String {
    match age_ms {
        ..MINUTE_MS => "just now".into(),
        MINUTE_MS..HOUR_MS => format!("{} min ago", age_ms / MINUTE_MS),
        _ if age_ms < 2 * DAY_MS => format!("{} h ago", age_ms / HOUR_MS),
        _ => format!("{} days ago", age_ms / DAY_MS),
    }
}

/// The ways in which a template shows milliseconds since 1970.
pub trait Time {
    /// As in "3 h ago".
    fn age(&self) -> Moment;
    /// The date and the time of day, in UTC.
    fn exact(&self) -> Moment;
}

impl Time for i64 {
    fn age(&self) -> Moment {
        Moment {
            at: *self,
            words: age_in_words(now_ms().saturating_sub(*self)),
        }
    }

    fn exact(&self) -> Moment {
        Moment {
            at: *self,
            words: readable(*self),
        }
    }
}

/// Lets a template write a number with its noun.
pub trait Plural {
    /// As in "1 report" and "2 reports".
    fn of(&self, one: &str, many: &str) -> String;
}

impl Plural for usize {
    fn of(&self, one: &str, many: &str) -> String {
        format!("{self} {}", if *self == 1 { one } else { many })
    }
}

/// A time to wait, rounded up, as in "5 seconds".
pub fn wait_in_words(wait: Duration) -> String {
    match (wait.as_secs() as usize).saturating_add(1) {
        seconds @ ..120 => seconds.of("second", "seconds"),
        seconds => seconds.div_ceil(60).of("minute", "minutes"),
    }
}

/// Makes a sentence of a message that was written to follow "error:" on a command line.
pub fn sentence(message: &str) -> String {
    let mut characters = message.trim().chars();
    let mut sentence =
        String::from_iter(characters.next().into_iter().flat_map(char::to_uppercase));
    sentence.extend(characters);
    if !sentence.ends_with(['.', '!', '?']) {
        sentence.push('.');
    }
    sentence
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn text_makes_no_markup_and_keeps_no_direction_mark(text in "[<>\"'&/a-z \u{0}\r\u{202e}\u{2066}\u{2069}\u{200f}א]{0,120}") {
            for html in [text.shown().to_string(), text.short().to_string()] {
                let inner = html.strip_prefix("<bdi>").unwrap().strip_suffix("</bdi>").unwrap();
                let inner = inner.replace("<span class=\"mark\">", "").replace("</span>", "");
                prop_assert!(!inner.contains(['<', '>', '"', '\'']) && !inner.contains(is_invisible));
            }
        }

        #[test]
        fn any_number_is_a_time(at: i64) {
            prop_assert!(at.age().to_string().starts_with("<time datetime="));
        }
    }

    #[test]
    fn ordinary_text_in_any_script_is_left_as_it_is() {
        let text = "می\u{200c}خواهم 👩\u{200d}💻\nשלום";
        assert_eq!(text.shown().to_string(), format!("<bdi>{text}</bdi>"));
        let ages = [-5, 59_999, 60_000, 47 * HOUR_MS, 2 * DAY_MS].map(age_in_words);
        assert_eq!(
            ages,
            [
                "just now",
                "just now",
                "1 min ago",
                "47 h ago",
                "2 days ago"
            ]
        );
    }
}
