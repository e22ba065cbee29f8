//! The `[reports]` table of the configuration. `docs/configuration.md` says what each key means.

use ipnet::IpNet;
use ruma_common::OwnedUserId;
use url::Url;

use crate::config::{Section, values};
use crate::matrix::names::Naming;

/// The validated settings.
#[derive(Debug)]
pub struct Settings {
    /// The feature is off while this is empty.
    pub moderators: Vec<OwnedUserId>,
    pub room_moderators: bool,
    pub rooms_per_hour: usize,
    pub keep_evidence_days: usize,
    pub keep_closed_days: usize,
    pub hide_suspicious: bool,
    pub allow_networks: Vec<IpNet>,
    pub support_page: Option<Url>,
    pub contacts: Vec<Contact>,
    pub naming: Naming,
}

/// An entry of `[[reports.contacts]]`, in the support file's own shape.
#[derive(Debug, serde::Serialize)]
pub struct Contact {
    pub role: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matrix_id: Option<OwnedUserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email_address: Option<String>,
}

impl Settings {
    /// Reads the settings. Problems are noted in the section.
    pub fn read(section: &Section) -> Self {
        Self {
            moderators: section.list("moderators", values::user),
            room_moderators: section.flag("room_moderators", false),
            rooms_per_hour: section.number("rooms_per_hour", 20, 1..=10_000),
            keep_evidence_days: section.number("keep_evidence_days", 90, 0..=3650),
            keep_closed_days: section.number("keep_closed_days", 30, 1..=3650),
            hide_suspicious: section.flag("hide_suspicious", false),
            allow_networks: section.list("allow_networks", values::network),
            support_page: section.text("support_page", values::web_url),
            contacts: section.each("contacts", contact),
            naming: section.naming(),
        }
    }
}

fn contact(section: &Section) -> Option<Contact> {
    let role = section.required("role", "m.role.admin", |text| Ok(text.to_owned()));
    let matrix_id = section.text("matrix_id", values::user);
    let email_address = section.text("email_address", |text| Ok(text.to_owned()));
    if section.is_present() && !section.has("matrix_id") && !section.has("email_address") {
        section.problem(
            "matrix_id",
            "is missing; a contact needs matrix_id or email_address",
        );
    }
    Some(Contact {
        role: role?,
        matrix_id,
        email_address,
    })
}
