// Syncs with matrix-js-sdk, and prints for each message whether the SDK would notify.
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";

const [installed, baseUrl, userId, accessToken, roomId] = process.argv.slice(2);
const print = console.log;
for (const level of ["log", "debug", "info", "trace", "warn"]) console[level] = () => {};
const sdk = await import(pathToFileURL(createRequire(`${installed}/`).resolve("matrix-js-sdk")));

const client = sdk.createClient({ baseUrl, userId, accessToken });
const prepared = new Promise((resolve) => client.on("sync", (state) => state === "PREPARED" && resolve()));
await client.startClient();
await prepared;

const events = client.getRoom(roomId).getLiveTimeline().getEvents();
const messages = events.filter((event) => event.getType() === "m.room.message");
const notifies = (event) => client.getPushActionsForEvent(event, true)?.notify === true;
print(JSON.stringify(Object.fromEntries(messages.map((event) => [event.getContent().body, notifies(event)]))));
process.exit(0);
