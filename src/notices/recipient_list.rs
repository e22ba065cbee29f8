//! A list of recipients as people save it: one a line, or a column of a spreadsheet.
//!
//! A notice cannot be taken back, so a list that can be read in two ways is refused. `rows`
//! splits the text, `header` finds the header row, `choice` picks the column, and `directory` looks
//! up each user.

mod choice;
mod directory;
mod header;
mod headings;
mod rows;
#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, str::FromStr};

use choice::choose_column;
pub use directory::Directory;
use header::{find_header, named_column};
use rows::Row;

const NAME_THE_COLUMN: &str =
    "name the column of recipients with --column HEADING or --column NUMBER";

/// A line's number, and what is wrong with it.
type Problem = (usize, String);

/// The column of recipients, as `--column` names it.
#[derive(Clone)]
pub enum Column {
    Index(usize),
    Heading(String),
}

impl FromStr for Column {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().parse::<usize>() {
            Ok(0) => Err("the first column is number 1"),
            Ok(number) => Ok(Self::Index(number - 1)),
            Err(_) if headings::plain(text).is_empty() => Err("give a heading or a number"),
            Err(_) => Ok(Self::Heading(text.to_owned())),
        }
    }
}

/// The distinct users, or else every bad line with its number.
pub fn parse(
    text: &str,
    column: Option<&Column>,
    directory: &Directory,
) -> Result<BTreeSet<String>, Vec<Problem>> {
    let (rows, comments) = rows::split(text).map_err(|problem| vec![problem])?;
    let (header, rows) = find_header(&rows, column, directory).map_err(|problem| vec![problem])?;
    let mut index = match (column, header) {
        (Some(Column::Index(index)), _) => Ok(Some(*index)),
        (Some(Column::Heading(name)), Some(header)) => named_column(header, name).map(Some),
        (_, Some(header)) => choose_column(header, rows, directory).map(Some),
        (_, None) => Ok(None),
    }
    .map_err(|problem| vec![problem])?;
    let is_guessed_by_row = index.is_none();
    let first = header.or(rows.first());

    let (mut users, mut problems) = (BTreeSet::new(), Vec::new());
    for row in rows {
        // Lists that were joined together repeat their header.
        if header.is_some_and(|header| header.cells == row.cells)
            && !row.cells.iter().all(|cell| directory.has(cell))
        {
            continue;
        }
        let cell = match (index, first) {
            (Some(index), Some(first)) if !is_guessed_by_row => cell_in_column(row, index, first),
            _ => cell_without_header(row, &mut index, directory),
        };
        match cell.and_then(|cell| directory.find(cell)) {
            Ok(user) => {
                users.insert(user);
            }
            Err(problem) if header.is_none() && row.line == rows[0].line && !row.has_id() => {
                problems.push((
                    row.line,
                    format!("{problem} (if this is a header row, pass --column HEADING)"),
                ));
            }
            Err(problem) => problems.push((row.line, problem)),
        }
    }
    for comment in comments
        .iter()
        .filter(|comment| header.is_none_or(|header| comment.line > header.line))
    {
        if index.is_some_and(|index| could_be_a_row(comment, index, directory)) {
            let problem = "this could be a comment or a row; remove the line, or put its first value in double quotes";
            problems.push((comment.line, problem.into()));
        }
    }
    problems.sort();
    if problems.is_empty() {
        Ok(users)
    } else {
        Err(problems)
    }
}

/// A row's value in a known column. `first` is the header, or else the first row.
fn cell_in_column<'a>(row: &'a Row, index: usize, first: &Row) -> Result<&'a str, String> {
    let (width, expected) = (row.cells.len(), first.cells.len());
    // A separator too many or too few moves every value behind it into another column.
    let may_be_shifted = index > 0 && width != expected;
    if may_be_shifted || row.filled().any(|(position, _)| position >= expected) {
        return Err(format!(
            "this line has {width} values and line {} has {expected}; give each line the same columns, \
             and put a value that holds the separator in double quotes",
            first.line
        ));
    }
    match row.cell(index) {
        "" => Err(format!(
            "column {} has no user; fill it in or remove the line",
            index + 1
        )),
        cell => Ok(cell),
    }
}

/// The one value of a row that can be a user. It must stand in `column`, which the first row sets.
fn cell_without_header<'a>(
    row: &'a Row,
    column: &mut Option<usize>,
    directory: &Directory,
) -> Result<&'a str, String> {
    let filled: Vec<_> = row.filled().collect();
    let several = || {
        format!(
            "this line has several values that could be the user; put one on each line, or {NAME_THE_COLUMN}"
        )
    };
    let (index, cell) = match filled[..] {
        [only] => only,
        _ => filled
            .iter()
            .copied()
            .find(|(_, cell)| cell.starts_with('@'))
            .ok_or_else(several)?,
    };
    for (position, other) in filled {
        // A lower-case word before the ID may be a misspelt or deactivated account.
        let is_unknown_localpart =
            position < index && looks_like_localpart(other) && !directory.has(other);
        if position != index && (is_unknown_localpart || directory.is_someone_else(cell, other)) {
            return Err(several());
        }
    }
    if *column.get_or_insert(index) != index {
        return Err(format!(
            "this line has its user in another column than the lines above; {NAME_THE_COLUMN}"
        ));
    }
    Ok(cell)
}

/// Whether a line that starts with `#` may be a row such as `#12,alice`.
fn could_be_a_row(comment: &Row, column: usize, directory: &Directory) -> bool {
    let cell = comment.cell(column);
    let reads_as_prose =
        comment.cell(0).starts_with("# ") && !cell.starts_with('@') && !directory.has(cell);
    column > 0 && !cell.is_empty() && !reads_as_prose
}

/// Whether a value is written as the name of an account is, whether or not that account exists.
fn looks_like_localpart(cell: &str) -> bool {
    let is_allowed =
        |it: char| it.is_ascii_lowercase() || it.is_ascii_digit() || "._=-/+".contains(it);
    cell.starts_with(|it: char| it.is_ascii_lowercase()) && cell.chars().all(is_allowed)
}
