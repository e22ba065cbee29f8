//! Paths and query strings, read as Synapse reads them and written so that text stays text.

use std::{borrow::Cow, fmt::Display};

use percent_encoding::{
    AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_decode_str, utf8_percent_encode,
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// Text as one path segment or query value.
pub fn escape(text: &(impl AsRef<str> + ?Sized)) -> impl Display {
    utf8_percent_encode(text.as_ref(), RESERVED)
}

/// A path segment, decoded once.
pub fn segment(raw: &str) -> Cow<'_, str> {
    percent_decode_str(raw).decode_utf8_lossy()
}

/// The first value of each of these names in a query or a form, which is the one that Synapse uses.
/// Twisted splits at `;` as well as `&`, and skips a part without `=`.
pub fn first_of<'a, const N: usize>(raw: &'a [u8], names: [&str; N]) -> [Option<Cow<'a, str>>; N] {
    let mut values = [const { None }; N];
    for part in raw.split(|&byte| byte == b'&' || byte == b';') {
        let Some((key, value)) = part
            .iter()
            .position(|&byte| byte == b'=')
            .map(|equals| part.split_at(equals))
        else {
            continue;
        };
        // No name has a space, so a plus sign cannot be part of one.
        let key: Cow<[u8]> = if key.contains(&b'%') {
            percent_decode(key).into()
        } else {
            key.into()
        };
        if let Some(index) = names.iter().position(|name| name.as_bytes() == &*key) {
            values[index].get_or_insert_with(|| component(&value[1..]));
        }
    }
    values
}

fn component(raw: &[u8]) -> Cow<'_, str> {
    if !raw.contains(&b'+') {
        return percent_decode(raw).decode_utf8_lossy();
    }
    let spaced: Vec<u8> = raw
        .iter()
        .map(|&byte| if byte == b'+' { b' ' } else { byte })
        .collect();
    percent_decode(&spaced)
        .decode_utf8_lossy()
        .into_owned()
        .into()
}

/// The value that Synapse would use for this name in a query or a form.
pub fn parameter<'a>(raw: &'a (impl AsRef<[u8]> + ?Sized), name: &str) -> Option<Cow<'a, str>> {
    let [value] = first_of(raw.as_ref(), [name]);
    value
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
            prop_assert_eq!(parameter(uri.query().unwrap(), "a").unwrap(), &*text);
        }
    }

    #[test]
    fn queries_are_split_as_twisted_splits_them() {
        let values = first_of(
            b"a=1;%61ccess_token=x+y&flag&b=c=d&a=2",
            ["a", "access_token", "flag", "b"],
        );
        assert_eq!(
            values.each_ref().map(Option::as_deref),
            [Some("1"), Some("x y"), None, Some("c=d")]
        );
    }
}
