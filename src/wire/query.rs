//! Paths and query strings, read as Synapse reads them and written so that text stays text.

use std::{borrow::Cow, fmt::Display};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_decode_str, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// Text as one path segment or query value.
pub fn escape(text: &(impl AsRef<str> + ?Sized)) -> impl Display {
    utf8_percent_encode(text.as_ref(), RESERVED)
}

/// A path segment, decoded once.
pub fn segment(raw: &str) -> Cow<'_, str> {
    percent_decode_str(raw).decode_utf8_lossy()
}

/// The pairs of a query or form. Twisted splits at `;` as well as `&`, and skips a part without `=`.
pub fn pairs(raw: &[u8]) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    raw.split(|byte| b"&;".contains(byte)).filter_map(|part| {
        let equals = memchr::memchr(b'=', part)?;
        Some((component(&part[..equals]), component(&part[equals + 1..])))
    })
}

fn component(raw: &[u8]) -> Cow<'_, str> {
    if !raw.contains(&b'+') {
        return percent_decode(raw).decode_utf8_lossy();
    }
    let spaced: Vec<u8> = raw.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).decode_utf8_lossy().into_owned().into()
}

/// The first value of a parameter, which is the one that Synapse uses.
pub fn parameter<'a>(uri: &'a http::Uri, name: &str) -> Option<Cow<'a, str>> {
    pairs(uri.query()?.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn escaped_text_comes_back_whole(text: String) {
            let uri: http::Uri = format!("/{0}?a={0}&b=1", escape(&text)).parse().unwrap();
            prop_assert_eq!(segment(&uri.path()[1..]), &*text);
            prop_assert_eq!(parameter(&uri, "a").unwrap(), &*text);
        }
    }

    #[test]
    fn queries_are_split_as_twisted_splits_them() {
        let pairs: Vec<_> = pairs(b"a=1;%61ccess_token=x+y&flag&b=c=d")
            .map(|(key, value)| format!("{key}>{value}"))
            .collect();
        assert_eq!(pairs, ["a>1", "access_token>x y", "b>c=d"]);
    }
}
