"""Logs in with matrix-nio, takes a notice, tries to leave it, and prints what happened."""

import asyncio
import json
import sys

from nio import AsyncClient, RoomMessageText


async def main(url, user, password):
    client = AsyncClient(url, user)
    seen = {"login": type(await client.login(password)).__name__}
    room_id = next(iter((await client.sync()).rooms.invite))
    seen["decline"] = getattr(await client.room_leave(room_id), "status_code", None)
    await client.join(room_id)
    timeline = (await client.sync(timeout=5000, full_state=True)).rooms.join[room_id].timeline
    seen["messages"] = [it.body for it in timeline.events if isinstance(it, RoomMessageText)]
    seen["room_type"] = client.rooms[room_id].room_type
    seen["leave"] = getattr(await client.room_leave(room_id), "status_code", None)
    await client.close()
    print(json.dumps(seen))


asyncio.run(main(*sys.argv[1:]))
