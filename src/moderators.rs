//! The server's own moderators, whom one feature's settings name and several features need.

use ruma_common::OwnedUserId;

/// The users in `reports.moderators`. Any feature gets them from `Context::settings`.
#[derive(Debug)]
pub struct ServerModerators(pub Vec<OwnedUserId>);
