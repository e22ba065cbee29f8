"""A Synapse module that fails or stalls delete tasks while a file of that name exists."""

from pathlib import Path

from synapse.logging.context import current_context


class PurgeFaults:
    def __init__(self, config, api):
        self.folder = Path(config["folder"])
        self.api = api
        api.register_third_party_rules_callbacks(check_can_shutdown_room=self.may_shut_down)

    async def may_shut_down(self, user_id, room_id):
        # Synapse asks once in the request, and again in the task.
        if current_context().request is not None:
            return True
        while (self.folder / "stall").exists():
            await self.api.sleep(0.1)
        return not (self.folder / "fail").exists()
