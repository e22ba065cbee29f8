//! Finds the bytes of a reply that could concern a feature, without reading its structure.
//!
//! It may report too much and never too little: whatever a feature would edit contains a hit.

use super::{
    candidates::{Candidates, Ending, STRETCH, identifier},
    id_filter::IdFilter,
    senders::SenderSearch,
    unlisted::UnlistedUsers,
};
use crate::{
    json::{skip_space, string_end, unescape},
    wire::ThreadPace,
};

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
    /// Where it is given, only the event IDs that it may contain are tested.
    pub event_filter: Option<&'a IdFilter>,
    /// The user IDs under a key `sender`.
    pub user: Test<'a>,
    /// Where it is given, the senders in it are not tested.
    pub unlisted_users: Option<&'a UnlistedUsers>,
    /// A `user_ids` list longer than this.
    pub mentions_over: Option<usize>,
}

const MENTIONS: &[u8] = b"_ids\"";

/// One search for many fixed strings.
pub struct Screen {
    needles: Vec<&'static [u8]>,
    endings: Vec<Ending>,
}

impl Screen {
    /// A search for these strings, beside what an `Interest` asks for. Each is the end of a JSON
    /// string: three bytes or more, and the closing quote.
    pub fn new(strings: impl IntoIterator<Item = &'static str>) -> Self {
        let needles: Vec<_> = strings.into_iter().map(str::as_bytes).collect();
        let ending = |needle: &&[u8]| {
            let text = needle.strip_suffix(b"\"");
            Ending::of(text.expect("a search string ends with a quote"))
        };
        Self {
            endings: needles.iter().chain([&MENTIONS]).map(ending).collect(),
            needles,
        }
    }

    /// The offsets of the hits, in order. Without a hit, the reply needs no edit.
    pub fn find(&self, body: &[u8], interest: &Interest) -> Vec<usize> {
        let mut hits = Vec::new();
        let mut candidates = Candidates::default();
        let mut senders = interest.user.map(|test| {
            SenderSearch::new(body, |user| test.is_wanted(user), interest.unlisted_users)
        });
        let mut pace = ThreadPace::default();
        for start in (0..body.len()).step_by(STRETCH) {
            candidates.find(body, start, &self.endings);
            candidates.texts.drain(|offset| {
                if self.is_wanted_text(body, offset, interest) {
                    hits.push(offset);
                }
            });
            candidates.ids.drain(|offset| {
                if is_wanted_id(body, offset, interest) {
                    hits.push(offset);
                }
            });
            candidates.senders.drain(|offset| {
                if let Some(senders) = &mut senders {
                    senders.add(offset);
                }
            });
            pace.after(STRETCH);
        }
        if let Some(senders) = senders {
            hits.extend(senders.finish());
        }
        hits.sort_unstable();
        hits
    }

    /// Whether the text that ends with the byte at `last` is a hit.
    fn is_wanted_text(&self, body: &[u8], last: usize, interest: &Interest) -> bool {
        let (text, rest) = body.split_at(last + 1);
        // The escapes of ASCII characters could spell any string. Synapse never writes them.
        if text.ends_with(b"\\u00") {
            return matches!(rest.first(), Some(b'2'..=b'7'));
        }
        if text.ends_with(MENTIONS)
            && let Some(limit) = interest.mentions_over
            && lists_more_than(limit, body, text.len())
        {
            return true;
        }
        self.needles.iter().any(|needle| text.ends_with(needle))
    }
}

#[inline]
fn is_wanted_id(body: &[u8], quote: usize, interest: &Interest) -> bool {
    let text = &body[quote + 1..];
    let is_ruled_out = |filter: &IdFilter| !filter.may_contain(text);
    let test = match text[0] {
        b'!' => interest.room,
        _ if interest.event_filter.is_some_and(is_ruled_out) => None,
        _ => interest.event,
    };
    let Some(test) = test else {
        return false;
    };
    identifier(body, quote).is_some_and(|id| test.is_wanted(&unescape(id)))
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
