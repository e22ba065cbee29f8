//! The first step of the screen: one vectorised pass that finds the places worth a closer look.

use fearless_simd::{Level, dispatch, prelude::*, u8x64};

use crate::json::string_end;

/// How many bytes are searched before their candidates are looked at, while they are in the cache.
pub const STRETCH: usize = 8192;
/// How many bytes are tested at once.
const BLOCK: usize = 64;
/// The test of one byte reads from three bytes before it to one byte after it.
const BEFORE: usize = 3;
const WINDOW: usize = BEFORE + BLOCK + 1;

/// A checksum of the last three bytes of a string's text. Other endings can have the same one.
#[derive(Clone, Copy)]
pub struct Ending(u8);

impl Ending {
    /// The ending of a text of at least three bytes.
    pub fn of(text: &[u8]) -> Self {
        let last = text[text.len() - BEFORE..].iter();
        Self(last.fold(0, |sum: u8, byte| sum.wrapping_mul(2).wrapping_add(*byte)))
    }
}

/// Offsets in one stretch of a reply.
pub struct Offsets {
    /// The start of each block that has any, and a bit for each of its bytes.
    blocks: [(usize, u64); STRETCH / BLOCK],
    length: usize,
}

impl Default for Offsets {
    fn default() -> Self {
        Self {
            blocks: [(0, 0); STRETCH / BLOCK],
            length: 0,
        }
    }
}

impl Offsets {
    /// A block without bits is written too, and then overwritten. A branch here could not be
    /// predicted, and would cost more than the search itself.
    #[inline(always)]
    fn add(&mut self, start: usize, bits: u64) {
        self.blocks[self.length] = (start, bits);
        self.length += usize::from(bits != 0);
    }

    /// Goes through the offsets in order, and leaves none.
    #[inline(always)]
    pub fn drain(&mut self, mut visit: impl FnMut(usize)) {
        for &(start, mut bits) in &self.blocks[..std::mem::take(&mut self.length)] {
            while bits != 0 {
                visit(start + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
    }
}

/// The places in one stretch of a reply that could be hits.
#[derive(Default)]
pub struct Candidates {
    /// Quotes after one of the endings, and the second zero of each escape from `\u0020` to `\u007f`.
    pub texts: Offsets,
    /// The opening quotes of room IDs and event IDs.
    pub ids: Offsets,
    /// The opening quotes of user IDs that may be the value of a key `sender`.
    pub senders: Offsets,
}

impl Candidates {
    /// Searches the stretch that begins at `start`. The last stretch's offsets must have been drained.
    pub fn find(&mut self, body: &[u8], start: usize, endings: &[Ending]) {
        dispatch!(Level::new(), simd => self.find_with(simd, body, start, endings));
    }

    #[inline(always)]
    fn find_with<S: Simd>(&mut self, simd: S, body: &[u8], start: usize, endings: &[Ending]) {
        for start in (start..body.len().min(start + STRETCH)).step_by(BLOCK) {
            let padded;
            let inside = body.get(start.wrapping_sub(BEFORE)..);
            let window = match inside.and_then(<[u8]>::first_chunk) {
                Some(window) => window,
                None => {
                    padded = padded_window(body, start);
                    &padded
                }
            };
            self.test_block(simd, window, start, endings);
        }
    }

    /// Lane n of each vector holds a byte at or near the offset `start + n`.
    #[inline(always)]
    fn test_block<S: Simd>(
        &mut self,
        simd: S,
        window: &[u8; WINDOW],
        start: usize,
        endings: &[Ending],
    ) {
        let third_before = u8x64::from_slice(simd, &window[..BLOCK]);
        let second_before = u8x64::from_slice(simd, &window[1..][..BLOCK]);
        let before = u8x64::from_slice(simd, &window[2..][..BLOCK]);
        let here = u8x64::from_slice(simd, &window[3..][..BLOCK]);
        let after = u8x64::from_slice(simd, &window[4..]);

        // Comparisons are the slow part, so most tests here are differences, which are zero for a
        // match. Then `|` means "both match", and `min` means "either matches".
        let quote = here ^ b'"';
        let escape = (third_before ^ b'\\') | (here ^ b'0') | ((after & 0xf8) ^ b'0');
        let checksum = third_before + third_before + second_before;
        let checksum = checksum + checksum + before;
        let mut ending = u8x64::splat(simd, 1);
        for Ending(wanted) in endings {
            ending = ending.min(checksum ^ *wanted);
        }
        let text = (ending | quote).min(escape);
        self.texts.add(start, text.simd_eq(0).to_bitmask());

        let id = quote | (after ^ b'!').min(after ^ b'$');
        self.ids.add(start, id.simd_eq(0).to_bitmask());

        // The key's last letter stands just before `":`, unless there is whitespace at the colon.
        let whitespace = second_before.min(before).max(b' ') ^ b' ';
        let sender = quote | (after ^ b'@') | (third_before ^ b'r').min(whitespace);
        self.senders.add(start, sender.simd_eq(0).to_bitmask());
    }
}

/// The window of a block at either end of a reply, with spaces for the bytes outside it.
#[cold]
fn padded_window(body: &[u8], start: usize) -> [u8; WINDOW] {
    let first = start.saturating_sub(BEFORE);
    let bytes = &body[first..body.len().min(start + BLOCK + 1)];
    let mut window = [b' '; WINDOW];
    window[first + BEFORE - start..][..bytes.len()].copy_from_slice(bytes);
    window
}

/// The string that opens at `start`. An ID from another server can have any length.
#[inline]
pub fn identifier(body: &[u8], start: usize) -> Option<&[u8]> {
    // An escaped quote opens nothing. Passing over those means that no string is read twice.
    if start > 0 && body[start - 1] == b'\\' {
        return None;
    }
    let end = string_end(body, start).ok()?;
    Some(&body[start + 1..end - 1])
}
