//! Splits a list into rows and comments, whichever separator it uses.

use std::io::{Cursor, SeekFrom};

use super::Problem;

/// Of two that fit equally well the later is taken, since a comma is the likeliest inside a value.
const SEPARATORS: [u8; 4] = *b",|;\t";
/// How many lines are looked at to tell the separator.
const SAMPLE_LINES: usize = 100;

/// A row's values, and the number of its first line.
pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    /// The value in a column. It is empty beyond the row's end.
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    /// The values that are not empty, each with its column.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells
            .iter()
            .map(String::as_str)
            .enumerate()
            .filter(|(_, cell)| !cell.is_empty())
    }

    /// Whether a value is written as a user ID.
    pub fn has_id(&self) -> bool {
        self.cells.iter().any(|cell| cell.starts_with('@'))
    }

    /// Whether this is several words alone on a line, with no user ID among them.
    pub fn is_title(&self) -> bool {
        self.filled().count() == 1
            && self
                .filled()
                .all(|(_, cell)| cell.contains(' ') && !cell.contains('@'))
    }
}

/// A value without the spaces, quotes and invisible characters around it.
pub fn tidy(cell: &str) -> &str {
    cell.trim_matches(|it: char| {
        it.is_whitespace()
            || matches!(
                it,
                '"' | '\'' | '\u{200b}' | '\u{feff}' | '“' | '”' | '‘' | '’'
            )
    })
}

/// The separator that a spreadsheet declares in a line such as `sep=;`.
fn declared_separator(line: &str) -> Option<u8> {
    line.trim_start_matches('"')
        .strip_prefix("sep=")?
        .bytes()
        .next()
        .filter(u8::is_ascii)
}

/// Whether the line starts with `#`, other than as a room's alias or a heading in a table.
fn is_comment(line: &str, separator: u8) -> bool {
    let Some(rest) = line
        .trim_start_matches(|it: char| it.is_whitespace() && it != '\t')
        .strip_prefix('#')
    else {
        return false;
    };
    let Some((first, _)) = rest.split_once(char::from(separator)) else {
        return true;
    };
    let is_alias = first
        .split_once(':')
        .is_some_and(|(name, server)| !name.is_empty() && !server.is_empty())
        && !first.starts_with(['@', '!', '#'])
        && !first.trim_end().contains(char::is_whitespace);
    !first.is_empty() && !is_alias
}

/// The separator that stands, outside quotes, on the most lines.
fn separator(text: &str) -> u8 {
    if let Some(declared) = text.lines().next().and_then(declared_separator) {
        return declared;
    }
    let lines_with = |separator: &u8| {
        let lines = text
            .lines()
            .filter(|line| !line.trim().is_empty() && !is_comment(line, *separator));
        let has_separator = |line: &&str| {
            line.split('"')
                .step_by(2)
                .any(|part| part.as_bytes().contains(separator))
        };
        lines.take(SAMPLE_LINES).filter(has_separator).count()
    };
    SEPARATORS
        .into_iter()
        .filter(|it| lines_with(it) > 0)
        .max_by_key(lines_with)
        .unwrap_or(b',')
}

/// The rows that say something, and the lines that start with `#`.
pub fn split(text: &str) -> Result<(Vec<Row>, Vec<Row>), Problem> {
    let separator = separator(text);
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(Cursor::new(text));
    let (mut rows, mut comments, mut record) = (Vec::new(), Vec::new(), csv::StringRecord::new());
    let (mut offset, mut line) = (0, 1);
    while let Some(first_line) = text[offset..].split_inclusive('\n').next() {
        let mut source = first_line;
        if is_comment(first_line, separator) {
            // Not read as CSV, where a quote in a comment would take in the lines below.
            let cells = first_line
                .split(char::from(separator))
                .map(|cell| tidy(cell).to_owned());
            comments.push(Row {
                line,
                cells: cells.collect(),
            });
        } else if !first_line.trim().is_empty()
            && (line > 1 || declared_separator(first_line).is_none())
        {
            let read = reader.seek_raw(SeekFrom::Start(offset as u64), csv::Position::new());
            read.and_then(|()| reader.read_record(&mut record))
                .map_err(|error| (line, error.to_string()))?;
            let length = (reader.position().byte() as usize).max(first_line.len());
            source = text.get(offset..offset + length).unwrap_or(first_line);
            // A quote that is never closed takes in the rows below, and the reader does not mind.
            let is_closed =
                |cell: &str| source.contains(&format!("\"{}\"", cell.replace('"', "\"\"")));
            let ends_cleanly = |cell: &str| !cell.contains('\n') || is_closed(cell);
            if !record.iter().all(ends_cleanly) {
                return Err((
                    line,
                    "a double quote on this line is never closed; close or remove it".into(),
                ));
            }
            let row = Row {
                line,
                cells: record.iter().map(|cell| tidy(cell).to_owned()).collect(),
            };
            if row.filled().next().is_some() {
                rows.push(row);
            }
        }
        offset += source.len();
        line += source.matches('\n').count();
    }
    Ok((rows, comments))
}
