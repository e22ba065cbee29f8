"""Logs in with matrix-nio, reads a notice, tries to leave it, and prints what happened."""

import asyncio
import json
import sys

from nio import AsyncClient, RoomMessageText


async def main(url: str, user: str, password: str) -> None:
    client = AsyncClient(url, user)
    seen: dict[str, object] = {"login": type(await client.login(password)).__name__}
    room_id, joined = next(iter((await client.sync()).rooms.join.items()))
    seen["messages"] = [it.body for it in joined.timeline.events if isinstance(it, RoomMessageText)]
    room = client.rooms[room_id]
    seen["room_type"] = room.room_type
    seen["tags"] = list(room.tags)
    seen["unread"] = room.unread_notifications > 0
    seen["leave"] = getattr(await client.room_leave(room_id), "status_code", None)
    await client.close()
    print(json.dumps(seen))


asyncio.run(main(*sys.argv[1:]))
