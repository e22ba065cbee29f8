//! Pages of a long list, newest first. A page starts after a row and not at an offset, so a late
//! page costs what the first does, and rows that arrive meanwhile shift nothing.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::database::Argument::{self, Number, Text};
use crate::matrix::Error;

/// How many rows a page has.
pub const PAGE_ROWS: usize = 25;
/// One row more than a page is read, which shows whether another page follows.
pub(super) const ROWS_READ: i64 = PAGE_ROWS as i64 + 1;
/// Counting stops here.
pub(super) const MAX_COUNT: i64 = 100;
/// The indexes hold this many characters of an ID.
const INDEXED_CHARS: usize = 300;

/// The row after which a page starts. As text it is safe in a URL.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor {
    pub(super) at: i64,
    pub(super) key: String,
}

impl Cursor {
    /// The two values that the rows of a page lie below.
    pub(super) fn arguments(after: Option<&Self>) -> [Argument<'_>; 2] {
        match after {
            Some(cursor) => [Number(cursor.at), Text(&cursor.key)],
            None => [Number(i64::MAX), Text("")],
        }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let key = URL_SAFE_NO_PAD.encode(&self.key);
        write!(formatter, "{}.{key}", self.at)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (at, key) = text.split_once('.')?;
            let key = String::from_utf8(URL_SAFE_NO_PAD.decode(key).ok()?).ok()?;
            let at = at.parse().ok()?;
            (!key.contains('\0')).then_some(Self { at, key })
        };
        parse()
            .ok_or_else(|| Error::invalid("This link to a page is damaged. Open the first page."))
    }
}

/// Some rows of a list, and where the next page starts if there is one.
pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<Cursor>,
}

impl<T> Page<T> {
    /// Makes a page of `size` from rows of which one more than that was asked for.
    pub(super) fn of(mut items: Vec<T>, size: usize, cursor: impl Fn(&T) -> Cursor) -> Self {
        let has_more = items.len() > size;
        items.truncate(size);
        let next = items.last().filter(|_| has_more).map(cursor);
        Self { items, next }
    }

    /// The same page with each row converted.
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page {
            items: self.items.into_iter().map(convert).collect(),
            next: self.next,
        }
    }

    /// As `map`, for a conversion that can fail.
    pub(super) fn try_map<U>(
        self,
        convert: impl FnMut(T) -> Result<U, Error>,
    ) -> Result<Page<U>, Error> {
        let items = self.items.into_iter().map(convert);
        Ok(Page {
            items: items.collect::<Result<_, _>>()?,
            next: self.next,
        })
    }
}

/// A number that is exact up to 99, and is shown as "99+" beyond.
#[derive(Clone, Copy, Debug, Default)]
pub struct Count(pub(super) i64);

impl Count {
    /// The number, or 100 if it is larger.
    pub fn get(self) -> usize {
        self.0 as usize
    }

    /// The count without some items that are not shown. One that has reached its bound stays there.
    pub fn without(self, hidden: usize) -> Self {
        match self.0 {
            MAX_COUNT.. => self,
            count => Self((count - hidden as i64).max(0)),
        }
    }

    /// Whether there is nothing.
    pub fn is_zero(self) -> bool {
        self.get() == 0
    }
}

impl fmt::Display for Count {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        if self.0 < MAX_COUNT {
            write!(formatter, "{}", self.0)
        } else {
            write!(formatter, "{}+", MAX_COUNT - 1)
        }
    }
}

/// Text as an index would hold it. PostgreSQL takes no null character.
pub(super) fn as_indexed(text: &str) -> String {
    let start: String = text.chars().take(INDEXED_CHARS).collect();
    start.replace('\0', " ")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn a_cursor_survives_a_url_and_no_text_panics(at: i64, key in "[^\0]{0,40}") {
            let _ = key.parse::<Cursor>();
            let cursor = Cursor { at, key };
            let text = cursor.to_string();
            prop_assert!(text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it)));
            prop_assert_eq!(text.parse::<Cursor>().unwrap(), cursor);
        }
    }
}
