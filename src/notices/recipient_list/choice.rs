//! Chooses the column of recipients from a header row, when `--column` does not name it.
//!
//! The headings suggest a column. It is taken only if no row gives a reason to doubt it.

use super::{
    Directory, NAME_THE_COLUMN, Problem, cell_in_column,
    headings::{self, Heading},
    looks_like_localpart,
    rows::Row,
};

/// The one column that a header row gives to the recipients.
pub fn choose_column(header: &Row, rows: &[Row], directory: &Directory) -> Result<usize, Problem> {
    let refusal = |cause: String| (header.line, format!("{cause}; {NAME_THE_COLUMN}"));
    // Lists that were joined together repeat their header.
    let rows: Vec<&Row> = rows
        .iter()
        .filter(|row| row.cells != header.cells)
        .collect();
    let Some(chosen) = suggested_column(header, &rows) else {
        return Err(refusal(format!(
            "none of the headings {:?} is clearly that of the users",
            header.cells
        )));
    };
    let choice = Choice {
        header,
        chosen,
        directory,
    };
    if !choice.is_surely_header() && chosen > 0 && !holds_only_ids(&rows, chosen) {
        return Err(refusal(format!(
            "{:?} could be a heading or a value",
            header.cell(chosen)
        )));
    }
    for row in rows {
        // A row that does not fit the header is refused later, by its own line number.
        if cell_in_column(row, chosen, header).is_ok()
            && let Some(doubt) = choice.doubt(row)
        {
            return Err(refusal(doubt));
        }
    }
    Ok(chosen)
}

fn suggested_column(header: &Row, rows: &[&Row]) -> Option<usize> {
    let mut clear = Vec::new();
    let mut vague = Vec::new();
    for (index, cell) in header.filled() {
        match Heading::of(cell) {
            Some(Heading::UserId | Heading::User) => clear.push(index),
            Some(Heading::Vague) => vague.push(index),
            _ => {}
        }
    }
    if let Some(&first) = clear.first() {
        // An export from another system has its own numbers under `user_id`.
        let holds_names = |index: &usize| rows.iter().any(|row| !is_number(row.cell(*index)));
        return Some(clear.into_iter().find(holds_names).unwrap_or(first));
    }
    // "Bob" under "name" need not be the account bob.
    let is_alone = header.filled().count() == 1;
    vague
        .into_iter()
        .find(|index| is_alone || holds_only_ids(rows, *index))
}

fn holds_only_ids(rows: &[&Row], column: usize) -> bool {
    rows.iter().all(|row| row.cell(column).starts_with('@'))
}

fn is_number(cell: &str) -> bool {
    !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit())
}

fn has_capitals(cell: &str) -> bool {
    cell.contains(char::is_uppercase)
}

/// The column that the headings suggest.
struct Choice<'a> {
    header: &'a Row,
    chosen: usize,
    directory: &'a Directory,
}

impl Choice<'_> {
    fn heading(&self) -> &str {
        self.header.cell(self.chosen)
    }

    /// A row such as `gone,user` may be no header at all, and then any column could be the one meant.
    fn is_surely_header(&self) -> bool {
        let mut first_two = self.header.filled().take(2);
        Heading::of(self.heading()) == Some(Heading::UserId)
            || first_two.all(|(_, cell)| Heading::of(cell).is_some())
    }

    /// Why this row may mean another user than the one in the chosen column, if it may.
    fn doubt(&self, row: &Row) -> Option<String> {
        let cell = row.cell(self.chosen);
        for (index, other) in row.filled() {
            let other_heading = self.header.cell(index);
            if index != self.chosen && self.could_be_meant_instead(cell, other, other_heading) {
                return Some(format!(
                    "the columns {:?} and {other_heading:?} name different users on line {}",
                    self.heading(),
                    row.line
                ));
            }
        }
        let may_be_display_name = self.header.filled().count() > 1
            && headings::may_be_over_display_names(self.heading())
            && !cell.starts_with('@')
            && has_capitals(cell);
        if may_be_display_name {
            return Some(format!(
                "{cell:?} on line {} could be a display name",
                row.line
            ));
        }
        None
    }

    /// Whether `other` could be the recipient of a row that has `cell` in the chosen column. It need
    /// not have an account: a misspelt or deactivated user must not pass the notice to someone else.
    fn could_be_meant_instead(&self, cell: &str, other: &str, other_heading: &str) -> bool {
        let directory = self.directory;
        let is_same_user = directory.has(cell) && directory.find(cell) == directory.find(other);
        if cell == other || is_same_user {
            return false;
        }
        let is_account = directory.has(other);
        let holds_id = other.starts_with('@')
            || other.contains(&format!(":{}", directory.server))
                && !other.starts_with(['#', '!', '$']);
        if !self.is_surely_header() {
            return is_account || holds_id;
        }
        match Heading::of(other_heading) {
            Some(Heading::OtherPerson) => false,
            Some(Heading::Other) => other.starts_with('@'),
            Some(Heading::UserId | Heading::User) => {
                let is_foreign_key = is_number(other)
                    && !is_account
                    && Heading::of(self.heading()) == Some(Heading::UserId);
                !is_foreign_key
            }
            _ if holds_id => true,
            // A full user ID outweighs a bare word, and a number is a row's or a flag.
            _ if cell.starts_with('@') || is_number(other) => false,
            // Beside a name, "account" can be the kind of account.
            Some(Heading::Vague) if headings::same(self.heading(), "account") => true,
            // With capitals it is a display name, as in `Name,Login`.
            Some(Heading::Vague) => {
                looks_like_localpart(other) || is_account && !has_capitals(other)
            }
            None => is_account,
        }
    }
}
