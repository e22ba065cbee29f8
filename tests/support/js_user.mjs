// One user of matrix-js-sdk, who keeps syncing and does what each line of standard input says.
// A line is a JSON array: an action's name and its arguments. Each gets one line of JSON in reply,
// with either `result` or `error`.
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";

const MAX_WAIT_MS = 240_000;

const [installed, baseUrl, userId, accessToken] = process.argv.slice(2);
const print = console.log;
for (const level of ["log", "debug", "info", "trace", "warn", "error"]) console[level] = () => {};
const sdk = await import(pathToFileURL(createRequire(`${installed}/`).resolve("matrix-js-sdk")));

const client = sdk.createClient({ baseUrl, userId, accessToken });
await client.startClient({ initialSyncLimit: 50 });

async function eventually(what, look) {
  const deadline = Date.now() + MAX_WAIT_MS;
  while (Date.now() < deadline) {
    const found = look();
    if (found) return found;
    await sleep(100);
  }
  throw new Error(`gave up waiting for ${what}`);
}

const actions = {
  // Waits to be invited or joined to a room of this type, and joins it if need be.
  async enter(type) {
    const isWanted = (room) => room.getType() === type && ["invite", "join"].includes(room.getMyMembership());
    const room = await eventually(`a room of the type ${type}`, () => client.getRooms().find(isWanted));
    if (room.getMyMembership() === "invite") await client.joinRoom(room.roomId);
    await eventually("the join", () => client.getRoom(room.roomId).getMyMembership() === "join");
    return { room_id: room.roomId, name: client.getRoom(room.roomId).name };
  },

  // Waits for a message that holds this text.
  async read(roomId, text) {
    const events = () => client.getRoom(roomId)?.getLiveTimeline().getEvents() ?? [];
    const event = await eventually(text, () => events().find((it) => it.getContent().body?.includes(text)));
    const notifies = client.getPushActionsForEvent(event, true)?.notify === true;
    return { event_id: event.getId(), sender: event.getSender(), notifies };
  },

  say: (roomId, text) => client.sendTextMessage(roomId, text),
  report: (roomId, eventId, reason) => client.reportEvent(roomId, eventId, -100, reason),
  leave: (roomId) => client.leave(roomId),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [action, ...values] = JSON.parse(line);
  try {
    print(JSON.stringify({ result: await actions[action](...values) }));
  } catch (error) {
    print(JSON.stringify({ error: error.errcode ?? error.message }));
  }
}
process.exit(0);
