"""A Synapse module with faults for deletions. Each holds while a file of its name exists.

With `fail` or `stall`, delete tasks do that. With `stuck`, nobody can leave a room.
"""

from pathlib import Path
from typing import Any

from synapse.logging.context import current_context


class PurgeFaults:
    def __init__(self, config: dict[str, str], api: Any) -> None:
        self.folder = Path(config["folder"])
        self.api = api
        api.register_third_party_rules_callbacks(
            check_can_shutdown_room=self.may_shut_down, check_event_allowed=self.may_send
        )

    async def may_shut_down(self, user_id: str | None, room_id: str) -> bool:
        # Synapse asks once in the request, and again in the task.
        if current_context().request is not None:
            return True
        while (self.folder / "stall").exists():
            await self.api.sleep(0.1)
        return not (self.folder / "fail").exists()

    async def may_send(self, event: Any, state: Any) -> tuple[bool, None]:
        is_leave = event.content.get("membership") == "leave"
        return not (is_leave and (self.folder / "stuck").exists()), None
