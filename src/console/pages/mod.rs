//! The pages and their forms. `routes` has checked the role before any of these runs.

pub mod assets;
pub mod audit;
pub mod broadcast;
mod chart;
pub mod compose;
mod evidence;
pub mod inbox;
pub mod media;
pub mod notice;
pub mod policy_lists;
pub mod report;
pub mod report_actions;
pub mod room;
pub mod room_deletion;
pub mod sign_in;
pub mod sign_in_mas;
pub mod spam;
mod spreadsheet;
