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
    /// Stands over users who are not the recipients, such as those who reported them.
    OtherPerson,
    /// Stands over something other than users.
    Other,
}

impl Heading {
    /// What a cell means as a heading, if it is a known one.
    pub fn of(cell: &str) -> Option<Self> {
        let plain = plain(cell);
        Some(match plain.strip_suffix('s').unwrap_or(&plain) {
            "mxid" | "matrixid" | "matrixuserid" | "userid" | "username" | "localpart" => {
                Self::UserId
            }
            "user" | "recipient" | "account" | "login" | "handle" => Self::User,
            "name" | "id" => Self::Vague,
            "#" | "displayname" | "fullname" | "firstname" | "lastname" | "email" | "role"
            | "reason" | "note" | "comment" | "date" | "room" | "roomid" | "team" => Self::Other,
            "reportedby" | "reporter" | "moderator" | "bannedby" | "invitedby" | "addedby" => {
                Self::OtherPerson
            }
            _ => return None,
        })
    }

    /// Whether the recipients can stand under this heading.
    pub fn may_be_recipients(self) -> bool {
        matches!(self, Self::UserId | Self::User | Self::Vague)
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

/// Whether a heading for users is also used for their display names.
pub fn may_be_over_display_names(cell: &str) -> bool {
    let plain = plain(cell);
    let singular = plain.strip_suffix('s').unwrap_or(&plain);
    matches!(singular, "user" | "username" | "recipient" | "account")
}
