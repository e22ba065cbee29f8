//! Finds the end of a JSON value. Containers are crossed 64 bytes at a time, without recursion.

use wide::u8x16;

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
        position += memchr::memchr2(b'"', b'\\', rest).ok_or(Malformed)?;
        if document[position] == b'"' {
            return Ok(position + 1);
        }
        position += 2;
    }
}

fn container_end(document: &[u8], start: usize) -> Result<usize, Malformed> {
    let (blocks, tail) = document[start..].as_chunks::<64>();
    let mut nesting = Nesting::default();
    for (index, block) in blocks.iter().enumerate() {
        if let Some(offset) = nesting.closes_in(block) {
            return Ok(start + index * 64 + offset + 1);
        }
    }
    let mut last = [b' '; 64];
    last[..tail.len()].copy_from_slice(tail);
    let offset = nesting.closes_in(&last).ok_or(Malformed)?;
    Ok(start + blocks.len() * 64 + offset + 1)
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
    fn closes_in(&mut self, block: &[u8; 64]) -> Option<usize> {
        let lanes = block.as_chunks::<16>().0;
        let mask = |byte: u8, fold: u8| {
            lanes.iter().enumerate().fold(0, |mask, (index, lane)| {
                let equal =
                    (u8x16::from_array(*lane) | u8x16::splat(fold)).simd_eq(u8x16::splat(byte));
                mask | u64::from(equal.to_bitmask()) << (16 * index)
            })
        };

        let mut escaped = std::mem::take(&mut self.escaped);
        let mut backslashes = mask(b'\\', 0) & !escaped;
        while backslashes != 0 {
            let first = 1 << backslashes.trailing_zeros();
            escaped |= first << 1;
            self.escaped = first >> 63;
            backslashes &= !(first | first << 1);
        }

        // A running XOR over the quotes is one exactly inside strings.
        let mut in_string = mask(b'"', 0) & !escaped;
        for shift in [1, 2, 4, 8, 16, 32] {
            in_string ^= in_string << shift;
        }
        in_string ^= self.in_string;
        self.in_string = 0u64.wrapping_sub(in_string >> 63);

        // Square and curly brackets differ in bit 0x20 alone.
        let opening = mask(b'{', 0x20) & !in_string;
        let mut brackets = opening | mask(b'}', 0x20) & !in_string;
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
}
