//! An admin's reason for a block or a deletion, and the refusals that carry it.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Blocking, key};
use crate::{
    homeserver::Call,
    matrix::{Error, Result},
};

const MAX_CHARACTERS: usize = 500;
const REFUSAL: &str = "This room is blocked on this server.";

/// Plain text of a bounded length. An empty one takes an earlier reason away.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Reason(String);

impl FromStr for Reason {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.chars().count() > MAX_CHARACTERS {
            return Err(format!(
                "The reason must have at most {MAX_CHARACTERS} characters."
            ));
        }
        Ok(Self(text.to_owned()))
    }
}

impl Reason {
    /// Reads the optional member `reason` of a request's body.
    pub(super) async fn of(call: &mut Call) -> Result<Option<Self>> {
        match call.object().await?.get("reason") {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) => text.parse().map(Some).map_err(Error::invalid),
            Some(_) => Err(Error::bad_json("`reason` must be a string.")),
        }
    }

    /// The reason's text, unless that is empty.
    pub fn text(&self) -> Option<&str> {
        (!self.0.is_empty()).then_some(&self.0)
    }
}

impl Blocking {
    /// The reason of the room's running deletion, or else that of its block.
    pub(super) fn reason(&self, room: &str) -> Option<String> {
        let of_deletion = self.running_deletion(room).and_then(|it| it.reason.clone());
        let reason = of_deletion.or_else(|| self.blocks.get(&key(room))?.reason.clone())?;
        reason.text().map(str::to_owned)
    }

    /// As `reason`, unless the settings ask that users are told nothing.
    pub(super) fn reason_for_users(&self, room: &str) -> Option<String> {
        if self.settings().answer_not_found {
            return None;
        }
        self.reason(room)
    }

    /// The answer to another server, or to a caller who is not logged in. It gives no reason.
    pub(super) fn refusal(&self) -> Error {
        self.context.metrics.decision("blocking", "refused");
        if self.settings().answer_not_found {
            Error::not_found("Room not found.")
        } else {
            Error::forbidden(REFUSAL)
        }
    }

    /// The answer to a local user's request in a closed room.
    pub(super) fn refusal_with_reason(&self, room: &str) -> Error {
        let refusal = self.refusal();
        match self.reason_for_users(room) {
            Some(reason) => Error::forbidden(format!("{REFUSAL} Reason: {reason}")),
            None => refusal,
        }
    }
}
