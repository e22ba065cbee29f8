"""Keeps Synapse from storing new events in blocked rooms.

A proxy cannot take one event out of a signed transaction, and never sees the events that Synapse
makes for appservices on its own port or for delayed events. This module covers both.
"""

from collections.abc import Mapping
from typing import Any, Literal

from synapse.module_api import NOT_SPAM, EventBase, LoggingTransaction, ModuleApi
from synapse.module_api.errors import Codes


class BlockedRooms:
    def __init__(self, config: Mapping[str, Any], api: ModuleApi) -> None:
        self._api = api
        api.register_spam_checker_callbacks(
            should_drop_federated_event=self._should_drop_federated_event,
            check_event_for_spam=self._check_local_event,
        )

    async def _is_blocked(self, room_id: str) -> bool:
        # Read for each event, so that a block and an unblock hold at once on every worker.
        def select(txn: LoggingTransaction) -> bool:
            txn.execute("SELECT 1 FROM blocked_rooms WHERE room_id = ?", (room_id,))
            return txn.fetchone() is not None

        return await self._api.run_db_interaction("astrocyte_is_blocked", select)

    async def _should_drop_federated_event(self, event: EventBase) -> bool:
        # Leaves are dropped too: Synapse would fetch and store all that came before one.
        return await self._is_blocked(event.room_id)

    async def _check_local_event(self, event: EventBase) -> Literal["NOT_SPAM"] | Codes:
        # Synapse also asks about other servers' events, and would store a refused one redacted,
        # which an unblock could not undo.
        if not self._api.is_mine(event.sender) or not await self._is_blocked(event.room_id):
            return NOT_SPAM
        # The first step of a deletion can be for users to give up their power.
        gives_up_power = event.type == "m.room.power_levels" and event.sender not in (
            event.content.get("users") or {}
        )
        return NOT_SPAM if gives_up_power else Codes.FORBIDDEN
