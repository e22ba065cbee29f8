//! What commands print and ask. Users' text is escaped, so that it cannot control the terminal.

use std::io::{IsTerminal, Write};

use anyhow::{Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use crate::matrix::{Error, timestamp};

/// How a command prints its result: as JSON, or as text for a person.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// Control characters, and those that reorder or break a line.
fn affects_terminal(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str) -> String {
    text.chars()
        .map(|it| {
            if affects_terminal(it) {
                it.escape_default().to_string()
            } else {
                it.into()
            }
        })
        .collect()
}

/// A closed pipe, as after `| head`, is no error.
pub fn raw_line(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// Prints a line of the result, with control characters escaped.
pub fn line(text: &str) {
    raw_line(&escaped(text));
}

/// A remark beside the result.
pub fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", escaped(text));
}

/// A refusal by the feature, without its HTTP status.
pub fn in_words(error: Error) -> anyhow::Error {
    match &error {
        Error::Refused(refusal) => anyhow!("{}", refusal.message()),
        _ => error.into(),
    }
}

/// Drawn on standard error, where that is a terminal.
pub fn progress(length: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left");
    ProgressBar::new(length as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Asks on standard error. `flag` is how to answer where there is nobody to ask.
pub fn ask(question: &str, flag: &str) -> Result<String> {
    write!(std::io::stderr(), "{} ", escaped(question))?;
    let mut answer = String::new();
    if std::io::stdin().read_line(&mut answer)? == 0 {
        note("");
        bail!("no answer was given; pass {flag}");
    }
    Ok(answer.trim().to_owned())
}

/// As `ask`. On a terminal the answer is not shown.
pub fn ask_secret(question: &str, flag: &str) -> Result<String> {
    if std::io::stdin().is_terminal() {
        Ok(rpassword::prompt_password(format!("{question} "))?)
    } else {
        ask(question, flag)
    }
}

fn cell(key: &str, value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.into(),
        Value::Number(number) if key == "at" || key.ends_with("_at") => {
            timestamp(number.as_i64().unwrap_or_default())
        }
        Value::String(text) => escaped(text),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items
            .iter()
            .map(|item| cell("", item))
            .collect::<Vec<_>>()
            .join(", "),
        other => escaped(&other.to_string()),
    }
}

impl Output {
    /// Prints `value` as JSON if that was asked for, and else runs `text`.
    pub fn either(self, value: &Value, text: impl FnOnce()) {
        if !self.json {
            return text();
        }
        // JSON escapes only the first 32 characters by itself.
        let escape = |it: char| {
            if affects_terminal(it) && it != '\n' {
                format!("\\u{:04x}", u32::from(it))
            } else {
                it.into()
            }
        };
        raw_line(&format!("{value:#}").chars().map(escape).collect::<String>());
    }

    /// Prints an object as JSON, or else one member on each line.
    pub fn fields(self, object: &Value) {
        self.either(object, || fields(object));
    }

    /// Prints rows as JSON, or else as a table. With no rows the text is `if_empty`.
    pub fn table(self, rows: Vec<Value>, columns: &[&str], if_empty: &str) {
        self.either(&rows.clone().into(), || {
            if rows.is_empty() {
                line(if_empty)
            } else {
                table(&rows, columns)
            }
        });
    }
}

/// Prints one member of an object on each line.
pub fn fields(object: &Value) {
    for (key, value) in object.as_object().into_iter().flatten() {
        raw_line(&format!("{:<22} {}", escaped(key), cell(key, value)));
    }
}

/// Prints the named members of each row in columns, under a heading.
pub fn table(rows: &[Value], columns: &[&str]) {
    let heading = columns.iter().map(|column| column.to_uppercase()).collect();
    let rows = rows.iter().map(|row| {
        columns
            .iter()
            .map(|column| cell(column, &row[column]))
            .collect()
    });
    let rows: Vec<Vec<String>> = [heading].into_iter().chain(rows).collect();
    let widths: Vec<_> = (0..columns.len())
        .map(|index| {
            rows.iter()
                .map(|row| row[index].chars().count())
                .max()
                .unwrap_or(0)
                .min(80)
        })
        .collect();
    for row in rows {
        raw_line(
            row.iter()
                .zip(&widths)
                .map(|(cell, width)| format!("{cell:<width$}  "))
                .collect::<String>()
                .trim_end(),
        );
    }
}
