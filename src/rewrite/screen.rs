//! Finds the bytes of a reply that could concern a feature, without reading its structure.
//!
//! It may report too much and never too little: whatever a feature would edit contains a hit.

use aho_corasick::packed;
use memchr::memmem;

use crate::json::{skip_space, string_end, unescape};

/// Picks out the IDs of one kind that count as hits.
pub trait IdTest {
    /// Whether this ID counts.
    fn is_wanted(&self, id: &str) -> bool;
}

impl<F: Fn(&str) -> bool> IdTest for F {
    fn is_wanted(&self, id: &str) -> bool {
        self(id)
    }
}

type Test<'a> = Option<&'a dyn IdTest>;

/// What the features are looking for beside their fixed strings.
#[derive(Default)]
pub struct Interest<'a> {
    pub room: Test<'a>,
    pub event: Test<'a>,
    pub user: Test<'a>,
    /// A `user_ids` list longer than this.
    pub mentions_over: Option<usize>,
}

const MENTIONS: &[u8] = b"_ids\"";

/// The escapes of ASCII characters, which could spell any string, and which Synapse never writes.
const ESCAPES: [&[u8]; 6] = [b"u002", b"u003", b"u004", b"u005", b"u006", b"u007"];

/// One search for many fixed strings.
pub struct Screen {
    needles: Vec<&'static [u8]>,
    /// `None` on a processor without the vector instructions for it.
    searcher: Option<packed::Searcher>,
}

impl Screen {
    /// A search for these strings, beside what an `Interest` asks for.
    pub fn new(strings: impl IntoIterator<Item = &'static str>) -> Self {
        let needles: Vec<_> = strings
            .into_iter()
            .map(str::as_bytes)
            .chain([MENTIONS])
            .chain(ESCAPES)
            .collect();
        Self {
            searcher: packed::Searcher::new(&needles),
            needles,
        }
    }

    /// The offsets of the hits, in order. Without a hit, the reply needs no edit.
    pub fn find(&self, body: &[u8], interest: &Interest) -> Vec<usize> {
        let matters = |&start: &usize| match &body[start..] {
            [b'u', b'0', b'0', ..] => start > 0 && body[start - 1] == b'\\',
            rest if rest.starts_with(MENTIONS) => interest
                .mentions_over
                .is_some_and(|limit| lists_more_than(limit, body, start + MENTIONS.len())),
            _ => true,
        };
        let mut hits: Vec<_> = match &self.searcher {
            Some(searcher) => searcher
                .find_iter(body)
                .map(|found| found.start())
                .filter(matters)
                .collect(),
            None => self
                .needles
                .iter()
                .flat_map(|needle| memmem::find_iter(body, needle))
                .filter(matters)
                .collect(),
        };
        for (opening, test) in [
            (b"\"!", interest.room),
            (b"\"$", interest.event),
            (b"\"@", interest.user),
        ] {
            if let Some(test) = test {
                let is_wanted = |&start: &usize| {
                    identifier(body, start).is_some_and(|id| test.is_wanted(&unescape(id)))
                };
                hits.extend(memmem::find_iter(body, opening).filter(is_wanted));
            }
        }
        hits.sort_unstable();
        hits
    }
}

/// The string that opens at `start`. An ID from another server can have any length.
fn identifier(body: &[u8], start: usize) -> Option<&[u8]> {
    // An escaped quote opens nothing. Passing over those means that no string is read twice.
    if start > 0 && body[start - 1] == b'\\' {
        return None;
    }
    let end = string_end(body, start).ok()?;
    Some(&body[start + 1..end - 1])
}

/// Whether the key that ends at `position` may hold an array of more than `limit` strings.
fn lists_more_than(limit: usize, body: &[u8], position: usize) -> bool {
    let mut position = position;
    for expected in *b":[" {
        position = skip_space(body, position);
        if body.get(position) != Some(&expected) {
            return false;
        }
        position += 1;
    }
    for _ in 0..=limit {
        position = skip_space(body, position);
        let Ok(end) = string_end(body, position) else {
            // Anything but the end of a list of strings is left to the full reader.
            return body.get(position) != Some(&b']');
        };
        position = skip_space(body, end);
        position += usize::from(body.get(position) == Some(&b','));
    }
    true
}
