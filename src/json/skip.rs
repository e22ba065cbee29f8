//! Finds the end of a JSON value. Containers are crossed 64 bytes at a time, without recursion.

use fearless_simd::{Level, dispatch, prelude::*, u8x32, u8x64};

/// The bytes are not JSON.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not JSON")]
pub struct Malformed;

/// The first position from this one on that is not whitespace.
#[inline]
pub fn skip_space(document: &[u8], mut position: usize) -> usize {
    while let Some(b' ' | b'\t' | b'\n' | b'\r') = document.get(position) {
        position += 1;
    }
    position
}

/// The position just after the value that begins at `start`.
#[inline]
pub fn value_end(document: &[u8], start: usize) -> Result<usize, Malformed> {
    match document.get(start).ok_or(Malformed)? {
        b'"' => string_end(document, start),
        b'{' | b'[' => container_end(document, start),
        _ => {
            let in_scalar = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
            match document[start..].iter().take_while(in_scalar).count() {
                0 => Err(Malformed),
                length => Ok(start + length),
            }
        }
    }
}

/// The position just after the string whose opening quote is at `start`.
#[inline]
pub fn string_end(document: &[u8], start: usize) -> Result<usize, Malformed> {
    if document.get(start) != Some(&b'"') {
        return Err(Malformed);
    }
    let mut position = start + 1;
    loop {
        let rest = document.get(position..).ok_or(Malformed)?;
        position += quote_or_backslash(rest).ok_or(Malformed)?;
        if document[position] == b'"' {
            return Ok(position + 1);
        }
        position += 2;
    }
}

/// The offset of the first of either. Keys and user IDs are short, and for those a test in place
/// costs less than a call.
#[inline]
fn quote_or_backslash(text: &[u8]) -> Option<usize> {
    if let Some(first) = text.first_chunk::<32>() {
        let found = dispatch!(Level::baseline(), simd => {
            let bytes = u8x32::from_slice(simd, first);
            (bytes.simd_eq(b'"') | bytes.simd_eq(b'\\')).to_bitmask()
        });
        if found != 0 {
            return Some(found.trailing_zeros() as usize);
        }
    }
    memchr::memchr2(b'"', b'\\', text)
}

fn container_end(document: &[u8], start: usize) -> Result<usize, Malformed> {
    let length = dispatch!(Level::new(), simd => container_length(simd, &document[start..]));
    Ok(start + length.ok_or(Malformed)?)
}

#[inline(always)]
fn container_length<S: Simd>(simd: S, text: &[u8]) -> Option<usize> {
    let (blocks, tail) = text.as_chunks::<64>();
    let mut nesting = Nesting::default();
    for (index, block) in blocks.iter().enumerate() {
        if let Some(offset) = nesting.closes_in(simd, block) {
            return Some(index * 64 + offset + 1);
        }
    }
    let mut last = [b' '; 64];
    last[..tail.len()].copy_from_slice(tail);
    Some(blocks.len() * 64 + nesting.closes_in(simd, &last)? + 1)
}

/// What one block hands to the next.
#[derive(Default)]
struct Nesting {
    depth: usize,
    /// All ones inside a string, else zero.
    in_string: u64,
    /// One if the block's first byte follows a backslash, else zero.
    escaped: u64,
}

impl Nesting {
    /// The offset of the bracket that brings the depth to zero. Bit n of a mask is byte n.
    #[inline(always)]
    fn closes_in<S: Simd>(&mut self, simd: S, block: &[u8; 64]) -> Option<usize> {
        let bytes = u8x64::from_slice(simd, block);
        let escaped = self.escaped_after(bytes.simd_eq(b'\\').to_bitmask());

        // A running XOR over the quotes is one exactly inside strings.
        let mut in_string = bytes.simd_eq(b'"').to_bitmask() & !escaped;
        for shift in [1, 2, 4, 8, 16, 32] {
            in_string ^= in_string << shift;
        }
        in_string ^= self.in_string;
        self.in_string = 0u64.wrapping_sub(in_string >> 63);

        // Square and curly brackets differ in bit 0x20 alone.
        let opening = (bytes | 0x20).simd_eq(b'{').to_bitmask() & !in_string;
        let closing = (bytes | 0x20).simd_eq(b'}').to_bitmask() & !in_string;
        // Where the depth cannot reach zero, the order of the brackets does not matter.
        let closed = closing.count_ones() as usize;
        if closed < self.depth {
            self.depth = self.depth + opening.count_ones() as usize - closed;
            return None;
        }
        let mut brackets = opening | closing;
        while brackets != 0 {
            let offset = brackets.trailing_zeros();
            self.depth = (self.depth + 2 * (opening >> offset & 1) as usize).saturating_sub(1);
            if self.depth == 0 {
                return Some(offset as usize);
            }
            brackets &= brackets - 1;
        }
        None
    }

    /// The bytes of a block that these backslashes, or the last block's, escape.
    #[inline(always)]
    fn escaped_after(&mut self, backslashes: u64) -> u64 {
        let mut escaped = self.escaped;
        // Nearly always, no backslash is itself escaped.
        if backslashes & (backslashes << 1 | escaped) == 0 {
            self.escaped = backslashes >> 63;
            return backslashes << 1 | escaped;
        }
        self.escaped = 0;
        let mut unescaped = backslashes & !escaped;
        while unescaped != 0 {
            let first = 1 << unescaped.trailing_zeros();
            escaped |= first << 1;
            self.escaped = first >> 63;
            unescaped &= !(first | first << 1);
        }
        escaped
    }
}
