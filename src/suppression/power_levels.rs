//! Rooms' power levels, which say who is spared and who may notify everyone.
//!
//! They are read apart from the members, because Synapse gives them at once even for a huge or
//! partly joined room.

use std::{sync::Arc, time::Duration};

use ruma_common::{OwnedRoomId, RoomId};
use tokio::task::JoinHandle;

use crate::{
    context::Context,
    homeserver::Cache,
    matrix::{
        Error, Power, Result, StateEvent,
        names::{CREATE, POWER_LEVELS},
    },
};

const MAX_ROOMS: u64 = 10_000;
/// Levels older than this are read again for a verdict.
const FRESH: Duration = Duration::from_secs(2);
/// Older levels stand in for so long, while Synapse is slow or fails.
const USABLE: Duration = Duration::from_secs(3600);

/// A room's power levels, and who made the room.
pub struct RoomPower {
    power: Power,
    pub creator: String,
}

impl RoomPower {
    /// Reads both from a room's create event and power levels.
    pub fn of(state: &[StateEvent]) -> Self {
        let create = StateEvent::find(state, CREATE);
        Self {
            power: Power::of(state),
            creator: create.map(|event| event.sender.clone()).unwrap_or_default(),
        }
    }
}

impl std::ops::Deref for RoomPower {
    type Target = Power;

    fn deref(&self) -> &Power {
        &self.power
    }
}

/// The power levels of the rooms in which a detector has fired.
pub struct PowerLevels {
    context: Arc<Context>,
    fresh: Cache<OwnedRoomId, Arc<RoomPower>>,
    last_read: moka::sync::Cache<OwnedRoomId, Arc<RoomPower>>,
}

impl PowerLevels {
    /// Starts with no room's levels.
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            fresh: Cache::new("power_levels", MAX_ROOMS, FRESH, &context.metrics),
            last_read: moka::sync::Cache::builder()
                .max_capacity(MAX_ROOMS)
                .time_to_live(USABLE)
                .build(),
            context: context.clone(),
        })
    }

    /// The levels as they were last read. This asks nobody.
    pub fn known(&self, room: &RoomId) -> Option<Arc<RoomPower>> {
        self.last_read.get(room)
    }

    /// Starts to read the levels, unless they are fresh. The read goes on if nobody waits for it.
    pub fn request(self: &Arc<Self>, room: &RoomId) -> JoinHandle<Result<Arc<RoomPower>>> {
        let (levels, room) = (self.clone(), room.to_owned());
        tokio::spawn(async move {
            let read = async {
                let state = levels
                    .context
                    .homeserver
                    .state_of(&room, &[CREATE, POWER_LEVELS])
                    .await?;
                let power = Arc::new(RoomPower::of(&state));
                levels.last_read.insert(room.clone(), power.clone());
                Ok(power)
            };
            levels.fresh.get_or(&room, read).await
        })
    }

    /// The room's levels. Where older ones are known, it waits only briefly for fresh ones.
    pub async fn get(self: &Arc<Self>, room: &RoomId) -> Result<Arc<RoomPower>> {
        let read = self.request(room);
        let Some(older) = self.known(room) else {
            return read
                .await
                .unwrap_or(Err(Error::Busy("The server is shutting down.")));
        };
        let longest_wait = self.context.settings::<super::Settings>().max_delay / 4;
        match tokio::time::timeout(longest_wait, read).await {
            Ok(Ok(Ok(fresh))) => Ok(fresh),
            _ => Ok(older),
        }
    }

    /// Forgets levels that have been changed.
    pub async fn forget(&self, room: &RoomId) {
        self.last_read.invalidate(room);
        self.fresh.invalidate(room).await;
    }
}
