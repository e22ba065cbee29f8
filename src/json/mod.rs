//! JSON read in place, without a tree.
//!
//! The reader finds where values begin and end and checks little else. It therefore takes every
//! document that Synapse's parser takes (any depth, any number, lone surrogates), and like that
//! parser it lets the last duplicate key win and resolves escapes in keys.

mod skip;
#[cfg(test)]
pub mod testing;

use std::{borrow::Cow, ops::Range};

use serde::de::DeserializeOwned;
use serde_json::Value;

pub use skip::{Malformed, skip_space, string_end, value_end};

const MAX_TREE_DEPTH: usize = 32;

/// One value in a document.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a> {
    document: &'a [u8],
    place: Place,
}

/// Where a value stands, apart from the document that it stands in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The start of the value's key, or of the value where it has none.
    pub entry: usize,
    pub start: usize,
    pub end: usize,
}

impl<'a> Json<'a> {
    /// Finds the one value of a whole document.
    pub fn parse(document: &'a [u8]) -> Result<Self, Malformed> {
        let start = skip_space(document, 0);
        let end = value_end(document, start)?;
        if skip_space(document, end) != document.len() {
            return Err(Malformed);
        }
        Ok(Self::at(
            document,
            Place {
                entry: start,
                start,
                end,
            },
        ))
    }

    /// The value at a place that was found in this document before.
    pub fn at(document: &'a [u8], place: Place) -> Self {
        Self { document, place }
    }

    /// Where the value stands.
    pub fn place(self) -> Place {
        self.place
    }

    /// The range of its bytes in the document.
    pub fn span(self) -> Range<usize> {
        self.place.start..self.place.end
    }

    /// Its text, as written.
    pub fn bytes(self) -> &'a [u8] {
        &self.document[self.span()]
    }

    /// Whether it is an object.
    pub fn is_object(self) -> bool {
        self.bytes().first() == Some(&b'{')
    }

    /// Whether it is an array.
    pub fn is_array(self) -> bool {
        self.bytes().first() == Some(&b'[')
    }

    /// An object's members in order. Any other value has none.
    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Json<'a>)> {
        self.children(b'{')
            .map(|(key, value)| (unescape(key), value))
    }

    /// An array's items in order. Any other value has none.
    pub fn items(self) -> impl Iterator<Item = Json<'a>> {
        self.children(b'[').map(|(_, value)| value)
    }

    /// The entries of a container that opens with this bracket, each after its raw key.
    fn children(self, bracket: u8) -> impl Iterator<Item = (&'a [u8], Json<'a>)> {
        let document = &self.document[..self.place.end];
        let mut entries = Entries::open(document, self.place.start)
            .filter(|_| self.bytes().first() == Some(&bracket));
        std::iter::from_fn(move || {
            let entries = entries.as_mut()?;
            let head = entries.next(document).ok()??;
            let end = value_end(self.document, head.start).ok()?;
            entries.resume(end);
            Some((head.key, Self::at(self.document, head.ending_at(end))))
        })
    }

    /// An object's member. Of duplicate keys, the last counts.
    pub fn get(self, key: &str) -> Option<Json<'a>> {
        let [value] = self.pick([key]);
        value
    }

    /// Several members in one pass.
    pub fn pick<const N: usize>(self, keys: [&str; N]) -> [Option<Json<'a>>; N] {
        let mut found = [None; N];
        for (raw, value) in self.children(b'{') {
            if let Some(index) = keys.iter().position(|key| spells(raw, key)) {
                found[index] = Some(value);
            }
        }
        found
    }

    /// The value that these keys lead to, one inside the other.
    pub fn path(self, keys: &[&str]) -> Option<Json<'a>> {
        keys.iter().try_fold(self, |value, key| value.get(key))
    }

    /// The text of a string.
    pub fn as_str(self) -> Option<Cow<'a, str>> {
        match self.bytes() {
            [b'"', inner @ .., b'"'] => Some(unescape(inner)),
            _ => None,
        }
    }

    /// The string under `key`.
    pub fn text(self, key: &str) -> Option<Cow<'a, str>> {
        self.get(key)?.as_str()
    }

    /// The value as a tree. Where serde_json would fail, or be misled by one of its private keys,
    /// this keeps the rest: what is too deep or too large becomes null.
    pub fn to_value(self) -> Value {
        self.tree(MAX_TREE_DEPTH)
    }

    fn tree(self, depth: usize) -> Value {
        match (self.bytes().first(), depth.checked_sub(1)) {
            (Some(b'{'), Some(depth)) => self
                .members()
                .map(|(key, value)| (key.into_owned(), value.tree(depth)))
                .collect(),
            (Some(b'['), Some(depth)) => self.items().map(|item| item.tree(depth)).collect(),
            (Some(b'{' | b'['), None) => Value::Null,
            _ => self
                .as_str()
                .map_or_else(|| self.decode().unwrap_or_default(), Value::from),
        }
    }

    /// For types that hold no `Value`.
    pub fn decode<T: DeserializeOwned>(self) -> Option<T> {
        serde_json::from_slice(self.bytes()).ok()
    }
}

/// The first member with this key in a document's outermost object. Nothing after it is read.
pub fn first_member<'a>(document: &'a [u8], key: &str) -> Option<Json<'a>> {
    let start = skip_space(document, 0);
    let unmeasured = Json::at(
        document,
        Place {
            entry: start,
            start,
            end: document.len(),
        },
    );
    unmeasured
        .members()
        .find(|(name, _)| name == key)
        .map(|(_, value)| value)
}

/// Steps through an object or an array, leaving each value for the caller to cross.
pub struct Entries {
    position: usize,
    keyed: bool,
    first: bool,
}

/// An entry up to the first byte of its value.
pub struct Head<'a> {
    /// As written, without its quotes. Empty in an array.
    pub key: &'a [u8],
    pub entry: usize,
    pub start: usize,
}

impl Head<'_> {
    /// The entry's place, once the end of its value is known.
    pub fn ending_at(&self, end: usize) -> Place {
        Place {
            entry: self.entry,
            start: self.start,
            end,
        }
    }
}

impl Entries {
    /// Starts at a container's opening bracket. It is `None` for any other value.
    pub fn open(document: &[u8], start: usize) -> Option<Self> {
        let keyed = match document.get(start)? {
            b'{' => true,
            b'[' => false,
            _ => return None,
        };
        Some(Self {
            position: start + 1,
            keyed,
            first: true,
        })
    }

    /// The next entry, or `None` at the closing bracket.
    #[inline]
    pub fn next<'a>(&mut self, document: &'a [u8]) -> Result<Option<Head<'a>>, Malformed> {
        let mut entry = skip_space(document, self.position);
        match document.get(entry).ok_or(Malformed)? {
            b'}' | b']' => {
                self.position = entry;
                return Ok(None);
            }
            b',' if !self.first => entry = skip_space(document, entry + 1),
            _ if self.first => self.first = false,
            _ => return Err(Malformed),
        }
        if !self.keyed {
            return Ok(Some(Head {
                key: &[],
                entry,
                start: entry,
            }));
        }
        let key_end = string_end(document, entry)?;
        let colon = skip_space(document, key_end);
        if document.get(colon) != Some(&b':') {
            return Err(Malformed);
        }
        let key = &document[entry + 1..key_end - 1];
        Ok(Some(Head {
            key,
            entry,
            start: skip_space(document, colon + 1),
        }))
    }

    /// Carries on after a value that ended at `end`.
    pub fn resume(&mut self, end: usize) {
        self.position = end;
    }

    /// The container's end, once `next` has returned `None`.
    pub fn end(&self) -> usize {
        self.position + 1
    }
}

/// Whether the inside of a string literal means `text`, which has no backslash.
#[inline]
pub fn spells(raw: &[u8], text: &str) -> bool {
    raw == text.as_bytes()
        || raw.len() > text.len() && raw.contains(&b'\\') && unescape(raw) == text
}

/// The text inside a string literal. What is not Unicode becomes U+FFFD.
pub fn unescape(raw: &[u8]) -> Cow<'_, str> {
    use serde::Deserializer;

    if !raw.contains(&b'\\') {
        return std::str::from_utf8(raw)
            .map_or_else(|_| String::from_utf8_lossy(raw), Cow::Borrowed);
    }
    // Read as bytes, because serde_json refuses a lone surrogate in a `String`.
    struct Lossy;
    impl serde::de::Visitor<'_> for Lossy {
        type Value = String;

        fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
            formatter.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
            Ok(String::from_utf8_lossy(bytes).into_owned())
        }
    }
    let literal = [b"\"", raw, b"\""].concat();
    let text = serde_json::Deserializer::from_slice(&literal).deserialize_bytes(Lossy);
    text.map_or_else(|_| String::from_utf8_lossy(raw), Cow::Owned)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{testing::*, *};

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn reads_what_serde_json_reads(value in any_value(), style: u64) {
            let text = write(&value, style);
            prop_assert_eq!(&serde_json::from_str::<Value>(&text).unwrap(), &value);
            prop_assert_eq!(Json::parse(text.as_bytes()).unwrap().to_value(), value);
        }

        #[test]
        fn a_container_cut_short_is_malformed(value in any_value(), style: u64, cut: prop::sample::Index) {
            let text = write(&Value::Array(vec![value]), style);
            let text = text.trim_end().as_bytes();
            prop_assert!(Json::parse(&text[..cut.index(text.len())]).is_err());
        }

        #[test]
        fn children_of_any_bytes_lie_inside_their_parent(text in r#"[\[{][\[\]{}",:\\a1 ]{0,150}"#) {
            if let Ok(json) = Json::parse(text.as_bytes()) {
                for child in json.items().chain(json.members().map(|(_, value)| value)) {
                    prop_assert!(json.span().start < child.span().start && child.span().end <= json.span().end);
                }
            }
        }
    }

    #[test]
    fn agrees_with_python_where_serde_json_does_not() {
        let deep = format!("{}{}", "[".repeat(900), "]".repeat(900));
        let text = format!(r#"{{"a":"first","x":"\ud800","n":1e999,"d":{deep},"\u0061":"last"}}"#);
        let json = Json::parse(text.as_bytes()).unwrap();
        assert_eq!(json.text("a").unwrap(), "last");
        assert!(json.text("x").unwrap().starts_with('\u{fffd}'));
    }
}
