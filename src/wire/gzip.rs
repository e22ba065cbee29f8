//! The one content coding that Synapse speaks.

use std::io::{Read, Write};

use bytes::Bytes;
use flate2::{Compression, read::MultiGzDecoder, write::GzEncoder};
use http::{HeaderMap, header::ACCEPT_ENCODING};

use super::{
    budget::{Budget, Overflow},
    pace::ThreadPace,
};

const BLOCK: usize = 32 * 1024;

/// Whether a request's `Accept-Encoding` allows gzip.
pub fn is_accepted(headers: &HeaderMap) -> bool {
    let mut by_wildcard = false;
    for item in super::headers::list(headers, &ACCEPT_ENCODING) {
        let (coding, parameter) = item.split_once(';').unwrap_or((item, ""));
        let weight = parameter
            .split_once('=')
            .and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
        let wanted = weight.is_none_or(|weight| weight > 0.0);
        if coding.trim().eq_ignore_ascii_case("gzip") {
            return wanted;
        }
        by_wildcard |= coding.trim() == "*" && wanted;
    }
    by_wildcard
}

/// Decompresses a body within a budget.
pub fn inflate(compressed: &[u8], budget: &Budget) -> Result<Bytes, Overflow> {
    let mut decoder = MultiGzDecoder::new(compressed);
    let mut buffer = budget.buffer();
    let mut block = [0; BLOCK];
    let mut pace = ThreadPace::default();
    loop {
        pace.after(BLOCK);
        match decoder
            .read(&mut block)
            .map_err(|error| Overflow::Broken(error.to_string()))?
        {
            0 => return Ok(Bytes::from_owner(buffer)),
            length => buffer.append(&block[..length])?,
        }
    }
}

/// Compresses the pieces of a body into one, within a budget.
pub fn deflate(pieces: &[Bytes], budget: &Budget) -> Result<Bytes, Overflow> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(2));
    let mut pace = ThreadPace::default();
    let mut blocks = pieces.iter().flat_map(|piece| piece.chunks(BLOCK));
    let written = blocks.try_for_each(|block| {
        pace.after(block.len());
        encoder.write_all(block)
    });
    let compressed = written
        .and_then(|()| encoder.finish())
        .map_err(|error| Overflow::Broken(error.to_string()))?;
    let mut buffer = budget.buffer();
    buffer.append(&compressed)?;
    Ok(Bytes::from_owner(buffer))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_and_wildcards_are_honoured() {
        for (value, accepted) in [
            ("gzip", true),
            ("br, GZIP;q=0.5", true),
            ("*", true),
            ("gzip;q=0", false),
            ("*, gzip; q=0.0", false),
            ("identity, br", false),
        ] {
            let headers = HeaderMap::from_iter([(ACCEPT_ENCODING, value.parse().unwrap())]);
            assert_eq!(is_accepted(&headers), accepted, "{value}");
        }
    }
}
