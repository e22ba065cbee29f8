//! Each proposal's stable and unstable names. Both are accepted; a setting picks which is written.

#[derive(Clone, Copy)]
pub struct Name {
    pub stable: &'static str,
    pub unstable: &'static str,
}

impl Name {
    const fn new(stable: &'static str, unstable: &'static str) -> Self {
        Self { stable, unstable }
    }

    pub fn is(self, name: &str) -> bool {
        name == self.stable || name == self.unstable
    }

    /// For a flag in `/versions`. The unstable one stays, since the unstable names still work.
    pub fn advertised(self, stable: bool) -> Vec<&'static str> {
        if stable {
            vec![self.unstable, self.stable]
        } else {
            vec![self.unstable]
        }
    }

    pub fn written(self, stable: bool) -> &'static str {
        if stable { self.stable } else { self.unstable }
    }
}

// MSC4279
pub const NOTICE_TYPE: Name = Name::new("m.server_notice", "org.matrix.msc4279.server_notice");
pub const NOTICE_PRESET: Name = Name::new("notice", "org.matrix.msc4279.notice");
pub const READONLY_PRESET: Name =
    Name::new("notice_readonly", "org.matrix.msc4279.notice_readonly");
pub const LEAVE_RULES: Name = Name::new("m.room.leave_rules", "org.matrix.msc4279.leave_rules");
pub const NOTICE_FLAG: Name = Name::new("org.matrix.msc4279.stable", "org.matrix.msc4279");

// MSC4390
pub const ROOM_MODERATION: Name = Name::new("m.room_moderation", "uk.timedout.msc4390");
pub const ROOM_MODERATION_FLAG: Name =
    Name::new("uk.timedout.msc4390.stable", "uk.timedout.msc4390");

// MSC4323, stable since Matrix 1.18
pub const ACCOUNT_MODERATION: Name = Name::new("m.account_moderation", "uk.timedout.msc4323");
pub const ACCOUNT_MODERATION_FLAG: Name =
    Name::new("uk.timedout.msc4323.stable", "uk.timedout.msc4323");

// MSC4184
pub const MARKER: Name = Name::new(
    "m.push_rules_executed",
    "org.matrix.msc4184.push_rules_executed",
);
pub const MARKER_RULE: Name =
    Name::new(".m.rule.suppressed", ".org.matrix.msc4184.rule.suppressed");

// MSC4226
pub const REPORT_TYPE: Name = Name::new("m.report", "org.matrix.msc4226.report");
pub const REPORT_MODERATORS: &str = "m.report_moderators";
pub const REPORT_ROLE: &str = "m.role.report_moderator";

pub fn is_report_type(name: &str) -> bool {
    REPORT_TYPE.is(name) || name == "org.matrix.msc0000.report"
}

pub const CREATE: &str = "m.room.create";
pub const MEMBER: &str = "m.room.member";
pub const MESSAGE: &str = "m.room.message";
pub const POWER_LEVELS: &str = "m.room.power_levels";
