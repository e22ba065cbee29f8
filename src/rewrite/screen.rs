//! Finds the bytes of a reply that could concern a feature, without reading its structure.
//!
//! It may report too much and never too little: whatever a feature would edit contains a hit.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};
use memchr::memmem;

use crate::json::{skip_space, string_end, unescape};

type Test<'a> = Option<&'a (dyn Fn(&str) -> bool + Sync)>;

/// What the features are looking for beside the notice and report types and the push rules.
#[derive(Default)]
pub struct Interest<'a> {
    pub room: Test<'a>,
    pub event: Test<'a>,
    pub user: Test<'a>,
    /// A `user_ids` list longer than this.
    pub mentions_over: Option<usize>,
}

const MENTIONS: &[u8] = b"_ids\"";
const ESCAPE: &[u8] = b"\\u00";

/// The ends of the strings that matter, where Synapse's ordinary output is least alike.
static NEEDLES: LazyLock<AhoCorasick> = LazyLock::new(|| {
    let needles = [MENTIONS, ESCAPE, b"_notice\"", b".report\"", b"push_rules\""];
    AhoCorasick::builder().match_kind(MatchKind::LeftmostFirst).build(needles).expect("the needles are fixed")
});

/// The offsets of the hits, in order. None means that the reply needs no edit.
pub fn screen(body: &[u8], interest: &Interest) -> Vec<usize> {
    let mut hits = Vec::new();
    for found in NEEDLES.find_iter(body) {
        let matters = match &body[found.range()] {
            MENTIONS => interest.mentions_over.is_some_and(|limit| lists_more_than(limit, body, found.end())),
            // An escaped ASCII character could spell any needle. Synapse writes none.
            ESCAPE => matches!(body.get(found.end()), Some(b'2'..=b'7')),
            _ => true,
        };
        if matters {
            hits.push(found.start());
        }
    }
    for (opening, test) in [(b"\"!", interest.room), (b"\"$", interest.event), (b"\"@", interest.user)] {
        if let Some(test) = test {
            let is_wanted = |&start: &usize| identifier(body, start).is_some_and(|id| test(&unescape(id)));
            hits.extend(memmem::find_iter(body, opening).filter(is_wanted));
        }
    }
    hits.sort_unstable();
    hits
}

/// The string that opens at `start`, unless it is too long to be an ID with every byte escaped.
fn identifier(body: &[u8], start: usize) -> Option<&[u8]> {
    let end = string_end(&body[..body.len().min(start + 6 * 255 + 2)], start).ok()?;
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
