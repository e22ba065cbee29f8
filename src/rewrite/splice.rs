//! Edits to a document, and their joining with the untouched bytes between them.

use std::cmp::Reverse;

use bytes::Bytes;
use serde_json::Value;

use crate::json::{Json, skip_space};

/// The features' edits to one document, in any order. One inside another is dropped.
#[derive(Default)]
pub struct Edits(Vec<Edit>);

struct Edit {
    start: usize,
    end: usize,
    change: Change,
}

enum Change {
    Insert(Bytes),
    Replace(Bytes),
    Remove,
}

impl Edits {
    /// Whether there are no edits.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Puts new JSON text in the place of a value.
    pub fn replace(&mut self, old: Json, new: impl Into<Bytes>) {
        self.0.push(Edit {
            start: old.place().start,
            end: old.place().end,
            change: Change::Replace(new.into()),
        });
    }

    /// Takes a member out of its object, or an item out of its array.
    pub fn remove(&mut self, value: Json) {
        self.0.push(Edit {
            start: value.place().entry,
            end: value.place().end,
            change: Change::Remove,
        });
    }

    /// Adds an item, or a whole `"key":value` member, at the end of a container.
    pub fn append(&mut self, container: Json, entry: impl Into<Bytes>) {
        self.insert(container.place().end - 1, entry.into());
    }

    /// Adds an item, or a whole member, in front of another.
    pub fn insert_before(&mut self, sibling: Json, entry: impl Into<Bytes>) {
        self.insert(sibling.place().entry, entry.into());
    }

    fn insert(&mut self, position: usize, entry: Bytes) {
        self.0.push(Edit {
            start: position,
            end: position,
            change: Change::Insert(entry),
        });
    }

    /// Gives the object at `path` these members, making the path where it is missing.
    pub fn merge(
        &mut self,
        value: Json,
        path: &[&str],
        members: &[(impl AsRef<str>, impl AsRef<[u8]>)],
    ) {
        let joined = || {
            members
                .iter()
                .map(|(key, value)| member(key.as_ref(), value.as_ref()))
                .collect::<Vec<_>>()
                .join(&b',')
        };
        let object = |path: &[&str]| {
            path.iter()
                .rfold(braced(&joined()), |inner, key| braced(&member(key, &inner)))
        };
        match path {
            _ if members.is_empty() => {}
            _ if !value.is_object() => self.replace(value, object(path)),
            [key, rest @ ..] => match value.get(key) {
                Some(inner) => self.merge(inner, rest, members),
                None => self.append(value, member(key, &object(rest))),
            },
            [] => {
                for (key, new) in members {
                    match value.get(key.as_ref()) {
                        Some(old) => self.replace(old, new.as_ref().to_vec()),
                        None => self.append(value, member(key.as_ref(), new.as_ref())),
                    }
                }
            }
        }
    }

    /// The edited document, as slices of `document` and the edits between them.
    pub fn splice(mut self, document: &Bytes) -> Vec<Bytes> {
        self.0.sort_by_key(|edit| {
            (
                edit.start,
                !matches!(edit.change, Change::Insert(_)),
                Reverse(edit.end),
                !matches!(edit.change, Change::Remove),
            )
        });
        let mut output = Output(Vec::with_capacity(3 * self.0.len() + 1));
        let mut position = 0;
        for Edit { start, end, change } in self.0 {
            if start < position {
                continue;
            }
            output.push(document.slice(position..start));
            position = end;
            let next = skip_space(document, end);
            let is_last = matches!(document.get(next), Some(b'}' | b']'));
            match change {
                Change::Replace(new) => output.push(new),
                Change::Remove if is_last => output.drop_comma(),
                Change::Remove => position = document.len().min(next + 1),
                Change::Insert(entry) => {
                    if !matches!(output.last_token(), Some((_, _, b'{' | b'[' | b','))) {
                        output.push(Bytes::from_static(b","));
                    }
                    output.push(entry);
                    if !is_last {
                        output.push(Bytes::from_static(b","));
                    }
                }
            }
        }
        output.push(document.slice(position..));
        output.0
    }
}

fn member(key: &str, value: &[u8]) -> Vec<u8> {
    [Value::from(key).to_string().as_bytes(), b":", value].concat()
}

fn braced(members: &[u8]) -> Vec<u8> {
    [b"{", members, b"}"].concat()
}

struct Output(Vec<Bytes>);

impl Output {
    fn push(&mut self, piece: Bytes) {
        if !piece.is_empty() {
            self.0.push(piece);
        }
    }

    /// The last byte that is not whitespace: its piece, its offset there, and itself.
    fn last_token(&self) -> Option<(usize, usize, u8)> {
        self.0.iter().enumerate().rev().find_map(|(index, piece)| {
            let offset = piece.iter().rposition(|byte| !byte.is_ascii_whitespace())?;
            Some((index, offset, piece[offset]))
        })
    }

    fn drop_comma(&mut self) {
        if let Some((index, offset, b',')) = self.last_token() {
            let kept = self.0[index].slice(..offset);
            self.0.truncate(index);
            self.push(kept);
        }
    }
}
