//! The several requests by which a user can change their own membership of a room.

use super::Action;
use crate::{
    homeserver::Call,
    matrix::{Result, names::MEMBER},
};

/// The membership that a request would give its own caller, if it sets that.
///
/// Synapse takes a state event's `membership` as the name of an action, so `kick` and `unban` can
/// lead out as `leave` does. A delayed event is the same request with a parameter.
pub async fn own_membership(
    action: &Action,
    caller: &str,
    call: &mut Call,
) -> Result<Option<String>> {
    Ok(match action {
        Action::Leave => Some("leave".into()),
        Action::Expel => {
            let is_own = call
                .text("user_id")
                .await?
                .is_some_and(|target| target == caller);
            is_own.then(|| "leave".into())
        }
        Action::SetState { kind, state_key } if kind == MEMBER && state_key == caller => {
            Some(call.text("membership").await?.unwrap_or_default())
        }
        _ => None,
    })
}
