//! What `astrocyte doctor` checks for notices.

use super::Notices;
use crate::diagnosis::{
    Diagnosis,
    Finding::{Good, Warning},
};

impl Notices {
    /// Checks the users who are named in the settings, and that answers can be read.
    pub(super) async fn check_setup(&self, diagnosis: &mut Diagnosis) {
        let homeserver = &self.context.homeserver;
        let settings = self.settings();
        let fix = "correct `notices.senders`: whoever registers that name gets its rights";
        diagnosis
            .check_accounts_exist(homeserver, &settings.senders, fix)
            .await;
        if let Some(staff) = &settings.staff {
            let fix = "correct `notices.staff`: whoever registers that name hears appeals";
            diagnosis.check_accounts_exist(homeserver, staff, fix).await;
        }

        let mut has_staff = false;
        for user in self.staff() {
            has_staff |= matches!(homeserver.is_local(user.as_str()).await, Ok(true));
        }
        if settings.appeals && !has_staff {
            let detail =
                "nobody is told of an appeal; only `astrocyte notice list --waiting` shows it";
            let fix = "name users of this server in `notices.staff`";
            diagnosis.add("notice staff", Warning(detail.into(), fix));
        }

        let finding = match homeserver.forces_encryption().await {
            Ok(false) => Good("the command line can read the answers to its notices".into()),
            Ok(true) => Warning(
                "Synapse encrypts every new private room, so the command line cannot read the answers to its notices".into(),
                if has_staff {
                    "read them in a client of one of `notices.staff`, who are in such rooms from the start"
                } else {
                    "name users in `notices.staff`, or turn off Synapse's encryption_enabled_by_default_for_room_type"
                },
            ),
            Err(error) => Warning(format!("cannot tell whether answers can be read: {error}"), "run this again"),
        };
        diagnosis.add("notice rooms", finding);
    }
}
