//! Reads TOML tables key by key. It gathers every problem, with its line, and never stops at one.

use std::{cell::RefCell, ops::RangeInclusive};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::matrix::names::Naming;

/// What reading a file has shown so far.
#[derive(Default)]
pub struct Findings {
    /// Each problem's offset in the file, and its message.
    pub problems: RefCell<Vec<(usize, String)>>,
    /// Every key that was asked for, present or not.
    pub known: RefCell<Vec<String>>,
    unknown: RefCell<Vec<(usize, String)>>,
}

impl Findings {
    /// Adds the keys that nothing asked for, each with the nearest one that exists.
    pub fn name_unknown_keys(&self) {
        let known = self.known.borrow();
        let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_lowercase();
        for (offset, key) in self.unknown.take() {
            let likeness = |other: &&String| {
                2.0 * strsim::jaro(&last(&key), &last(other))
                    + strsim::normalized_levenshtein(&key, other)
            };
            let nearest = known
                .iter()
                .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let fix = nearest.map_or_else(String::new, |nearest| {
                format!("; did you mean `{nearest}`?")
            });
            self.problems.borrow_mut().push((
                offset,
                format!("`{}` is not a setting{fix}", key.escape_debug()),
            ));
        }
    }
}

/// A table, which may be absent. When it is dropped, its keys that were not read count as unknown.
pub struct Section<'a> {
    findings: &'a Findings,
    prefix: String,
    offset: usize,
    table: Option<&'a DeTable<'a>>,
    read: RefCell<Vec<&'static str>>,
}

type Value<'a> = &'a Spanned<DeValue<'a>>;

impl<'a> Section<'a> {
    /// The top of a file.
    pub fn root(findings: &'a Findings, table: &'a DeTable<'a>) -> Self {
        Self {
            findings,
            prefix: String::new(),
            offset: 0,
            table: Some(table),
            read: RefCell::default(),
        }
    }

    /// Whether the file has this table.
    pub fn is_present(&self) -> bool {
        self.table.is_some()
    }

    /// Whether the table has this key.
    pub fn has(&self, key: &'static str) -> bool {
        self.value(key).is_some()
    }

    /// Whether the key is missing, or is an empty list.
    pub fn is_absent_or_empty(&self, key: &'static str) -> bool {
        self.value(key).is_none_or(|value| {
            value
                .get_ref()
                .as_array()
                .is_some_and(|array| array.is_empty())
        })
    }

    fn value(&self, key: &'static str) -> Option<Value<'a>> {
        self.read.borrow_mut().push(key);
        self.findings
            .known
            .borrow_mut()
            .push(format!("{}{key}", self.prefix));
        self.table?.get(key)
    }

    /// Notes a problem with a key, at its line.
    pub fn problem(&self, key: &'static str, message: &str) {
        self.problem_at(self.value(key), key, message);
    }

    fn problem_at(&self, value: Option<Value>, key: &str, message: &str) {
        let offset = value.map_or(self.offset, |value| value.span().start);
        self.findings
            .problems
            .borrow_mut()
            .push((offset, format!("`{}{key}`: {message}", self.prefix)));
    }

    fn check<T>(
        &self,
        key: &str,
        value: Value<'a>,
        convert: impl FnOnce(&'a DeValue<'a>) -> Result<T, String>,
    ) -> Option<T> {
        convert(value.get_ref())
            .map_err(|message| self.problem_at(Some(value), key, &message))
            .ok()
    }

    fn child(&self, key: &str, value: Option<Value<'a>>, form: &str) -> Self {
        let prefix = format!("{}{key}", self.prefix);
        let wrong = || {
            format!(
                "must be a table; start it with {}",
                form.replace("{}", &prefix)
            )
        };
        let table = value
            .and_then(|value| self.check(key, value, |value| value.as_table().ok_or_else(wrong)));
        let offset = value.map_or(self.offset, |value| value.span().start);
        Self {
            findings: self.findings,
            prefix: prefix + ".",
            offset,
            table,
            read: RefCell::default(),
        }
    }

    /// The table under this key, which may be absent.
    pub fn section(&self, key: &'static str) -> Self {
        self.child(key, self.value(key), "[{}]")
    }

    /// Reads each table of an array of tables.
    pub fn each<T>(&self, key: &'static str, read: impl Fn(&Self) -> Option<T>) -> Vec<T> {
        // An absent table is read too, so that its keys are known.
        read(&self.child(key, None, ""));
        let wrong = || {
            format!(
                "can be repeated, so start it with double brackets: [[{}{key}]]",
                self.prefix
            )
        };
        let array = self
            .value(key)
            .and_then(|value| self.check(key, value, |value| value.as_array().ok_or_else(wrong)));
        array
            .into_iter()
            .flatten()
            .filter_map(|value| read(&self.child(key, Some(value), "[[{}]]")))
            .collect()
    }

    fn parsed<T>(
        &self,
        key: &str,
        value: Value<'a>,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.check(key, value, |value| {
            parse(
                value
                    .as_str()
                    .ok_or("must be text; put it in double quotes")?
                    .trim(),
            )
        })
    }

    /// A string, as `parse` reads it. It is `None` if the key is absent or has a problem.
    pub fn text<T>(
        &self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.parsed(key, self.value(key)?, parse)
    }

    /// A key that its table, where present, cannot do without.
    pub fn required<T>(
        &self,
        key: &'static str,
        example: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        if !self.has(key) && self.is_present() {
            self.problem(key, &format!("is missing; add {key} = \"{example}\""));
        }
        self.text(key, parse)
    }

    /// A list of strings, each as `parse` reads it.
    pub fn list<T>(&self, key: &'static str, parse: impl Fn(&str) -> Result<T, String>) -> Vec<T> {
        let wrong = || "must be a list; put it in square brackets".to_owned();
        let array = self
            .value(key)
            .and_then(|value| self.check(key, value, |value| value.as_array().ok_or_else(wrong)));
        array
            .into_iter()
            .flatten()
            .filter_map(|value| self.parsed(key, value, &parse))
            .collect()
    }

    /// True or false.
    pub fn flag(&self, key: &'static str, default: bool) -> bool {
        let convert = |value: &DeValue| {
            value
                .as_bool()
                .ok_or_else(|| "must be true or false, without quotes".to_owned())
        };
        self.value(key)
            .and_then(|value| self.check(key, value, convert))
            .unwrap_or(default)
    }

    /// The section's `stable_names`.
    pub fn naming(&self) -> Naming {
        if self.flag("stable_names", false) {
            Naming::Stable
        } else {
            Naming::Unstable
        }
    }

    /// A whole number within a range.
    pub fn number(&self, key: &'static str, default: usize, range: RangeInclusive<usize>) -> usize {
        let convert = |value: &DeValue| {
            let number = value
                .as_integer()
                .and_then(|number| usize::from_str_radix(number.as_str(), number.radix()).ok());
            let wrong = || {
                format!(
                    "must be a whole number from {} to {}, without quotes",
                    range.start(),
                    range.end()
                )
            };
            number
                .filter(|number| range.contains(number))
                .ok_or_else(wrong)
        };
        self.value(key)
            .and_then(|value| self.check(key, value, convert))
            .unwrap_or(default)
    }

    /// The value that goes with one of several words.
    pub fn choice<T: Copy>(&self, key: &'static str, default: T, options: &[(&str, T)]) -> T {
        let choose = |text: &str| {
            let names: Vec<_> = options
                .iter()
                .map(|(name, _)| format!("\"{name}\""))
                .collect();
            let found = options
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(text));
            found
                .map(|(_, value)| *value)
                .ok_or_else(|| format!("must be one of {}", names.join(", ")))
        };
        self.text(key, choose).unwrap_or(default)
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        for (key, _) in self.table.into_iter().flatten() {
            if !self.read.borrow().contains(&&**key.get_ref()) {
                self.findings.unknown.borrow_mut().push((
                    key.span().start,
                    format!("{}{}", self.prefix, key.get_ref()),
                ));
            }
        }
    }
}
