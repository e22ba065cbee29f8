//! Rows of CSV in which no cell can be a formula.

use std::fmt::Write;

use crate::console::text::is_invisible;

/// What a formula can start with, also in the full-width forms that some spreadsheets accept.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
/// A spreadsheet that expects another separator than the comma ignores the quotes, and starts a
/// cell after one of these.
const SEPARATORS: [char; 3] = [',', ';', '|'];

fn starts_formula(text: &str) -> bool {
    let text = text.trim_start_matches(|it: char| it.is_whitespace() || it == '"');
    text.starts_with(FORMULA_STARTS)
}

/// Names the characters that have no shape, tabs and line breaks included, and puts an apostrophe
/// wherever a formula could start.
fn harmless(text: &str) -> String {
    let mut cell = String::new();
    let mut may_start_cell = true;
    for (offset, character) in text.char_indices() {
        if is_invisible(character) {
            let _ = write!(cell, "[U+{:04X}]", u32::from(character));
        } else {
            if may_start_cell && starts_formula(&text[offset..]) {
                cell.push('\'');
            }
            cell.push(character);
        }
        may_start_cell = SEPARATORS.contains(&character);
    }
    cell
}

/// Adds one row, with every cell in quotes.
pub fn add_row(csv: &mut String, cells: [&str; 4]) {
    let quoted = cells.map(|cell| format!("\"{}\"", harmless(cell).replace('"', "\"\"")));
    csv.push_str(&quoted.join(","));
    csv.push_str("\r\n");
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::json::testing::seeded(512))]

        #[test]
        fn no_separator_makes_a_cell_that_is_a_formula(text in "[-=+@＝＠a \t\r\n\u{a0}\u{feff}\",;|]{0,10}") {
            let mut row = String::new();
            add_row(&mut row, ["time", &text, &text, &text]);
            for separator in *b",;|\t" {
                let mut reader = csv::ReaderBuilder::new();
                let reader = reader.has_headers(false).delimiter(separator);
                let rows: Vec<_> = reader.from_reader(row.as_bytes()).into_records().collect();
                prop_assert_eq!(rows.len(), 1);
                for cell in rows[0].as_ref().unwrap() {
                    prop_assert!(!cell.trim_start().starts_with(FORMULA_STARTS), "{row}");
                }
            }
        }
    }

    #[test]
    fn text_that_is_no_formula_is_left_as_it_is() {
        assert_eq!(harmless("!a-b:example.org, x=1"), "!a-b:example.org, x=1");
        assert_eq!(harmless("@ann:example.org"), "'@ann:example.org");
    }
}
