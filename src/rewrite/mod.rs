//! One pass over a reply for all features.
//!
//! `screen` proves, with one vectorised search, that most replies need nothing. For the rest,
//! `walk` finds the rooms and events around the hits, the features add to one list of `Edits`,
//! and `splice` joins slices of the original bytes around them.

mod candidates;
mod id_filter;
mod reply;
mod screen;
mod senders;
mod shape;
mod splice;
#[cfg(test)]
mod tests;
mod unlisted;
mod walk;

pub use id_filter::IdFilter;
pub use reply::{Reply, off_thread};
pub use screen::{IdTest, Interest, Screen};
pub use shape::{Section, Shape};
pub use splice::Edits;
pub use unlisted::UnlistedUsers;
pub use walk::{Event, Found, Places, Room, walk};
