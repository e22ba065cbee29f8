//! A sender who has been found on no list is silenced as soon as one names them.

use super::Chat;
use crate::harness::*;

#[test]
fn a_sender_who_was_on_no_list_is_found_after_each_kind_of_change() {
    // While nobody is listed, no sender is looked up or remembered.
    let listing = |pattern: &str| format!("[suppression]\nlisted_senders = ['{pattern}']");
    let sidecar = home().another(&listing("@nobody:*"));
    let chat = Chat::on(&sidecar);
    let sender = chat.sender.id.as_str();
    // The message goes round the sidecar, so only the search of the reply can find it.
    let is_silenced = || {
        let event = chat.sender.direct().say(&chat.room, &unique("hello"));
        chat.marks(&chat.reader, &[event])[0]
    };
    let run = |command: &str| sidecar.run(&["suppression", command, sender]);

    assert!(!is_silenced());
    run("list-sender");
    until("the listing", is_silenced);
    run("unlist-sender");
    until("the listing to end", || !is_silenced());
    sidecar.reload(&listing(sender));
    assert!(is_silenced());
    run("trust");
    until("the trust", || !is_silenced());
    run("untrust");
    until("the trust to end", is_silenced);
}
