//! What the usual column headings say about their columns.

/// A heading that lists are known to use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Heading {
    /// Stands over users, and is hardly ever a value itself.
    UserId,
    /// Stands over users, but can also be a value, as a role is.
    User,
    /// Can stand over user IDs, but as well over display names or row numbers.
    Vague,
    /// Stands over something else than the recipients.
    Other,
}

impl Heading {
    pub fn of(cell: &str) -> Option<Self> {
        let plain = plain(cell);
        Some(match plain.strip_suffix('s').unwrap_or(&plain) {
            "mxid" | "matrixid" | "matrixuserid" | "userid" | "username" | "localpart" => {
                Self::UserId
            }
            "user" | "recipient" | "account" | "login" | "handle" => Self::User,
            "name" | "id" => Self::Vague,
            "#" | "displayname" | "fullname" | "firstname" | "lastname" | "email" | "role"
            | "reason" | "note" | "comment" | "date" | "room" | "roomid" | "reportedby"
            | "reporter" | "moderator" => Self::Other,
            _ => return None,
        })
    }
}

/// A heading without the case and the spacing that people vary.
pub fn plain(cell: &str) -> String {
    cell.to_lowercase()
        .replace(|it: char| it.is_whitespace() || matches!(it, '_' | '-'), "")
}

/// Whether two spellings are the same heading.
pub fn same(one: &str, other: &str) -> bool {
    plain(one) == plain(other)
}
