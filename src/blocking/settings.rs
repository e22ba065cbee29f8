//! The `[blocking]` table of the configuration. `docs/configuration.md` says what each key means.

use crate::config::Section;
use crate::matrix::names::Naming;

/// The validated settings.
#[derive(Debug)]
pub struct Settings {
    /// Whether refusals say that the room does not exist.
    pub answer_not_found: bool,
    /// Whether local users give up their power levels before a deletion.
    pub drop_power_levels: bool,
    /// Whether the proposal's stable names are advertised.
    pub naming: Naming,
}

impl Settings {
    /// Reads the settings. Problems are noted in the section.
    pub fn read(section: &Section) -> Self {
        Self {
            answer_not_found: section.flag("answer_not_found", false),
            drop_power_levels: section.flag("drop_power_levels", false),
            naming: section.naming(),
        }
    }
}
