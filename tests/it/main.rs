//! The built binary, in front of real servers. One module a topic.

mod accounts;
mod appeals;
mod blocking;
mod blocking_federation;
mod deletion;
mod harness;
mod notice_forgery;
mod notice_leaving;
mod notice_rooms;
mod notice_sending;
mod proxy;
mod room_admin;
mod transparency;
