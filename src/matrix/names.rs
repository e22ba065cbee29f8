//! Each proposal's stable and unstable names. Both are accepted; a setting picks which is written.

/// A name that a proposal gives in two forms.
#[derive(Clone, Copy)]
pub struct Name {
    pub stable: &'static str,
    pub unstable: &'static str,
}

/// Which of the two forms the sidecar writes, from a feature's `stable_names` setting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Naming {
    Stable,
    Unstable,
}

impl Name {
    const fn new(stable: &'static str, unstable: &'static str) -> Self {
        Self { stable, unstable }
    }

    /// Whether a text is either form.
    pub fn is(self, name: &str) -> bool {
        name == self.stable || name == self.unstable
    }

    /// For a flag in `/versions`. The unstable one stays, since the unstable names still work.
    pub fn advertised(self, naming: Naming) -> Vec<&'static str> {
        match naming {
            Naming::Stable => vec![self.unstable, self.stable],
            Naming::Unstable => vec![self.unstable],
        }
    }

    /// The form that the sidecar writes.
    pub fn written(self, naming: Naming) -> &'static str {
        match naming {
            Naming::Stable => self.stable,
            Naming::Unstable => self.unstable,
        }
    }
}

// MSC4279

/// The room type of a server notice.
pub const NOTICE_TYPE: Name = Name::new("m.server_notice", "org.matrix.msc4279.server_notice");
/// The `createRoom` preset of a notice that can be answered.
pub const NOTICE_PRESET: Name = Name::new("notice", "org.matrix.msc4279.notice");
/// The preset of a notice that cannot.
pub const READONLY_PRESET: Name =
    Name::new("notice_readonly", "org.matrix.msc4279.notice_readonly");
/// The state event that says whether members may leave.
pub const LEAVE_RULES: Name = Name::new("m.room.leave_rules", "org.matrix.msc4279.leave_rules");
/// The flag for notices in `/versions`.
pub const NOTICE_FLAG: Name = Name::new("org.matrix.msc4279.stable", "org.matrix.msc4279");

// MSC4390

/// The capability to block and delete rooms.
pub const ROOM_MODERATION: Name = Name::new("m.room_moderation", "uk.timedout.msc4390");
/// Its flag in `/versions`.
pub const ROOM_MODERATION_FLAG: Name =
    Name::new("uk.timedout.msc4390.stable", "uk.timedout.msc4390");

// MSC4323, stable since Matrix 1.18

/// The capability to suspend and lock accounts.
pub const ACCOUNT_MODERATION: Name = Name::new("m.account_moderation", "uk.timedout.msc4323");
/// Its flag in `/versions`.
pub const ACCOUNT_MODERATION_FLAG: Name =
    Name::new("uk.timedout.msc4323.stable", "uk.timedout.msc4323");

// MSC4184

/// The key in `unsigned` that marks an event as silent.
pub const MARKER: Name = Name::new(
    "m.push_rules_executed",
    "org.matrix.msc4184.push_rules_executed",
);
/// The ID of the push rule that matches it.
pub const MARKER_RULE: Name =
    Name::new(".m.rule.suppressed", ".org.matrix.msc4184.rule.suppressed");

// MSC4226

/// The room type of a report.
pub const REPORT_TYPE: Name = Name::new("m.report", "org.matrix.msc4226.report");
/// The state event that lists who receives a room's reports.
pub const REPORT_MODERATORS: &str = "m.report_moderators";
/// The role of a report moderator in a server's support file.
pub const REPORT_ROLE: &str = "m.role.report_moderator";

/// Whether a room type is a report's, under any of its three names.
pub fn is_report_type(name: &str) -> bool {
    REPORT_TYPE.is(name) || name == "org.matrix.msc0000.report"
}

/// The type of a room's create event.
pub const CREATE: &str = "m.room.create";
/// The type of a membership event.
pub const MEMBER: &str = "m.room.member";
/// The type of a message.
pub const MESSAGE: &str = "m.room.message";
/// The type of a room's power levels.
pub const POWER_LEVELS: &str = "m.room.power_levels";
