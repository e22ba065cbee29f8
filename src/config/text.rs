//! Text files as people save them. Every file that an operator writes is read here.

use std::{io::Read, path::Path};

const MAX_BYTES: u64 = 64 << 20;

/// The file's text, without a byte-order mark and with `\n` line ends.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    read.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("{} is larger than 64 MiB", path.display()));
    }
    decode(&bytes).map_err(|line| {
        format!(
            "{}:{line}: this is neither UTF-8 nor UTF-16; save the file as UTF-8",
            path.display()
        )
    })
}

/// As `read`, for bytes. On failure it gives the number of the first line that cannot be read.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    let text = match bytes {
        // Without a mark, UTF-16 shows by the zero half of its first character.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => std::str::from_utf8(bytes)
            .map_err(|error| line_at(bytes, error.valid_up_to()))?
            .to_owned(),
    };
    if let Some(offset) = text.find('\0') {
        return Err(line_at(text.as_bytes(), offset));
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| line_at(text.as_bytes(), text.len()))?);
    }
    if odd.is_empty() {
        Ok(text)
    } else {
        Err(line_at(text.as_bytes(), text.len()))
    }
}

/// The number of the line that holds this offset, counted from 1.
pub fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes
        .iter()
        .take(offset)
        .filter(|&&byte| byte == b'\n')
        .count()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn every_way_of_saving_gives_the_same_text(text in "[a-z#@][a-z é😀\n]{1,30}", mark: bool, end in "\n|\r\n|\r") {
            let saved = format!("{}{}", if mark { "\u{feff}" } else { "" }, text.replace('\n', &end));
            let wide = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for bytes in [saved.as_bytes().to_vec(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                prop_assert_eq!(decode(&bytes), Ok(text.clone()));
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_named_by_its_line() {
        assert_eq!(decode(b"one\ncaf\xe9\n"), Err(2));
    }
}
