//! The built binary, in front of real servers. One module a topic.

mod accounts;
mod appeals;
mod architecture;
mod blocking;
mod blocking_federation;
mod deletion;
mod faults;
mod harness;
mod limits;
mod notice_forgery;
mod notice_leaving;
mod notice_rooms;
mod notice_sending;
mod proxy;
mod push_relay;
mod replicas;
mod report_checks;
mod reports;
mod room_admin;
mod running;
mod setting_up;
mod store_format;
mod suppression;
mod transparency;
mod workers;
