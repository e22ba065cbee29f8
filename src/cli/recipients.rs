//! A list of recipients as people save it: one a line, or a column of a spreadsheet.

use std::collections::BTreeSet;

/// The accounts that a notice can go to.
pub struct Directory {
    pub server: String,
    pub active: BTreeSet<String>,
}

const HEADINGS: [&str; 15] = [
    "mxid",
    "mxids",
    "matrixid",
    "matrixids",
    "userid",
    "userids",
    "user",
    "users",
    "username",
    "localpart",
    "recipient",
    "recipients",
    "account",
    "id",
    "name",
];

fn tidy(cell: &str) -> &str {
    cell.trim_matches(|it: char| {
        it.is_whitespace() || matches!(it, '"' | '\'' | '\u{200b}' | '\u{feff}' | '“' | '”' | '‘' | '’')
    })
}

impl Directory {
    pub fn find(&self, text: &str) -> Result<String, String> {
        let name = tidy(text);
        let localpart = name.strip_prefix('@').unwrap_or(name);
        let (localpart, server) = localpart.split_once(':').unwrap_or((localpart, &self.server));
        if localpart.is_empty() || localpart.contains(|it: char| it.is_whitespace() || it == '@') {
            return Err(format!("{name:?} is not a user ID; write it as @name:{} or as name", self.server));
        }
        if !server.eq_ignore_ascii_case(&self.server) {
            return Err(format!(
                "{name:?} is not on {}; a notice can only go to this server's users",
                self.server
            ));
        }
        let spellings = [localpart.to_owned(), localpart.to_lowercase()]
            .map(|localpart| format!("@{localpart}:{}", self.server));
        spellings
            .into_iter()
            .find(|user| self.active.contains(user))
            .ok_or_else(|| format!("{name:?} has no active account; correct or remove it"))
    }
}

/// The column that a header row gives to the users.
fn user_column(row: &[String]) -> Option<usize> {
    let plain = |cell: &String| cell.to_lowercase().replace([' ', '_', '-'], "");
    HEADINGS.into_iter().find_map(|heading| row.iter().position(|cell| plain(cell) == heading))
}

/// Each row that says something, with the number of its first line.
fn rows(text: &str) -> Vec<(usize, Vec<String>)> {
    let is_remark = |line: &str| line.trim_start().starts_with('#') || line.starts_with("sep=");
    let text: String =
        text.lines().flat_map(|line| [if is_remark(line) { "" } else { line }, "\n"]).collect();
    let first = text.lines().find(|line| line.contains(['\t', ';', ',', '|'])).unwrap_or_default();
    let delimiter = b"\t;|,"
        .iter()
        .copied()
        .max_by_key(|delimiter| first.bytes().filter(|byte| byte == delimiter).count())
        .unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let numbered = reader.records().flatten().map(|record| {
        // A record's position is before the blank lines that the reader skips.
        let position = record.position().cloned().unwrap_or_else(csv::Position::new);
        let blank = text[position.byte() as usize..].bytes().take_while(|byte| *byte == b'\n').count();
        (
            position.line() as usize + blank,
            record.iter().map(|cell| tidy(cell).to_owned()).collect::<Vec<_>>(),
        )
    });
    numbered.filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty())).collect()
}

/// The distinct users, or else every bad line with its number.
pub fn parse(text: &str, directory: &Directory) -> Result<BTreeSet<String>, Vec<(usize, String)>> {
    let mut rows = rows(text).into_iter().peekable();
    let (mut users, mut problems) = (BTreeSet::new(), Vec::new());
    let is_header = |(_, cells): &(usize, Vec<String>)| {
        user_column(cells).is_some() && cells.iter().all(|cell| !cell.starts_with('@'))
    };
    let header = rows.next_if(is_header);
    if let Some((line, cells)) = &header
        && let [cell] = &cells[..]
        && let Ok(user) = directory.find(cell)
    {
        problems.push((
            *line,
            format!("{cell:?} could be a heading or an account; write {user}, or remove the line"),
        ));
    }
    let column = header.and_then(|(_, cells)| user_column(&cells));

    for (line, cells) in rows {
        let filled: Vec<_> = cells.iter().filter(|cell| !cell.is_empty()).collect();
        let ids: Vec<_> = filled.iter().filter(|cell| cell.starts_with('@')).collect();
        let cell = match (column.map(|column| cells.get(column).map_or("", String::as_str)), &ids[..], &filled[..]) {
            (Some(cell), ..) if cell.starts_with('@') => Ok(cell),
            // A heading such as "name" may stand over display names, beside the column of IDs.
            (_, [id], _) => Ok(id.as_str()),
            (Some(cell), [], _) => Ok(cell),
            (None, [], [only]) => Ok(only.as_str()),
            _ => Err("this line has several values; put one user on each line, or add a header row with a user_id column".to_owned()),
        };
        match cell.and_then(|cell| directory.find(cell)) {
            Ok(user) => drop(users.insert(user)),
            Err(problem) => problems.push((line, problem)),
        }
    }
    if problems.is_empty() { Ok(users) } else { Err(problems) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(text: &str) -> Result<Vec<String>, Vec<usize>> {
        let directory = Directory {
            server: "x.org".into(),
            active: ["@ann:x.org", "@bo:x.org", "@account:x.org"].map(String::from).into(),
        };
        parse(text, &directory)
            .map(Vec::from_iter)
            .map_err(|problems| problems.into_iter().map(|(line, _)| line).collect())
    }

    #[test]
    fn every_layout_gives_the_same_users() {
        for text in [
            "@ann:x.org\n@bo:x.org",
            "# March\n\n  Ann \nbo\n@bo\n@ann:X.org\n",
            "User ID\nann\nbo\n",
            "sep=;\nname;mxid;note\n\"Lee; Ann\";@ann:x.org;\"two\nlines\"\nBo;bo;\n;;\n",
            "Ann Lee\t@ann:x.org\nBo\t@bo:x.org\n",
            "name,handle\nBo,@ann:x.org\nAnn,@bo:x.org\n",
        ] {
            assert_eq!(read(text), Ok(vec!["@ann:x.org".into(), "@bo:x.org".into()]), "{text:?}");
        }
    }

    #[test]
    fn each_bad_line_is_named() {
        assert_eq!(
            read("ann\n\n\n@bo:other.org\nann@x.org\n# remark\nnobody\nann,bo\n"),
            Err(vec![4, 5, 7, 8])
        );
        assert_eq!(read("account\nann\n"), Err(vec![1]));
        assert_eq!(read("\"ann\nbo\n"), Err(vec![1]));
    }

    proptest! {
        #![proptest_config(crate::json::testing::seeded(256))]

        #[test]
        fn a_problem_is_always_on_a_line_of_the_file(text in "(ann|@bo|user|[\n\",;\t é#@:]){0,20}") {
            let lines = text.lines().count();
            prop_assert!(read(&text).err().into_iter().flatten().all(|line| (1..=lines).contains(&line)));
        }
    }
}
