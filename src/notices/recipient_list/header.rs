//! Finds a list's header row, and the column that `--column` names in it.

use super::{
    Column, Directory, Problem,
    headings::{self, Heading},
    rows::Row,
};

/// The header row if there is one, and the rows below it. Titles above a header are left out.
pub fn find_header<'a>(
    rows: &'a [Row],
    column: Option<&Column>,
    directory: &Directory,
) -> Result<(Option<&'a Row>, &'a [Row]), Problem> {
    let titles = rows
        .iter()
        .take_while(|row| row.is_title() && !is_header(row, column))
        .count();
    let Some(row) = rows.get(titles).filter(|row| is_header(row, column)) else {
        if let (Some(Column::Heading(name)), Some(first)) =
            (column, rows.get(titles).or(rows.first()))
        {
            return Err((
                first.line,
                format!(
                    "no column has the heading {name:?}; this line has {:?}",
                    first.cells
                ),
            ));
        }
        return Ok((None, rows));
    };
    let is_surely_header = row
        .filled()
        .any(|(_, cell)| Heading::of(cell) == Some(Heading::UserId) && !directory.has(cell));
    let account = match column {
        Some(Column::Heading(_)) => None,
        Some(Column::Index(index)) => match row.cell(*index) {
            cell if !directory.has(cell) && (is_surely_header || Heading::of(cell).is_some()) => {
                None
            }
            // `alice,user` with `--column 1` is a user and their role.
            cell if !is_surely_header && Heading::of(cell).is_none() => return Ok((None, rows)),
            cell => Some(cell),
        },
        None if is_surely_header => None,
        None => row
            .filled()
            .map(|(_, cell)| cell)
            .find(|cell| directory.has(cell)),
    };
    match account {
        Some(cell) => Err((
            row.line,
            format!(
                "{cell:?} could be a heading or an account; if this is a header row pass --column HEADING, \
             and if not, pass --column NUMBER or write the full user ID"
            ),
        )),
        None => Ok((Some(row), &rows[titles + 1..])),
    }
}

fn is_header(row: &Row, column: Option<&Column>) -> bool {
    match column {
        Some(Column::Heading(name)) => row.filled().any(|(_, cell)| headings::same(cell, name)),
        _ => {
            !row.has_id()
                && row
                    .filled()
                    .any(|(_, cell)| Heading::of(cell).is_some_and(Heading::may_be_recipients))
        }
    }
}

/// The one column that has the heading `name`.
pub fn named_column(header: &Row, name: &str) -> Result<usize, Problem> {
    let named: Vec<_> = header
        .filled()
        .filter(|(_, cell)| headings::same(cell, name))
        .collect();
    match named[..] {
        [(index, _)] => Ok(index),
        _ => Err((
            header.line,
            format!("several columns have the heading {name:?}; pass --column NUMBER"),
        )),
    }
}
