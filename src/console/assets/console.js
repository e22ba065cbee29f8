// Keeps a page of progress up to date. Without this script, its "Refresh" link does the same.
"use strict";

const INTERVAL_MS = 1500;

// Copies what has changed from a newer copy of the page. The part that has the focus is left alone.
function show(newer) {
  const state = document.getElementById("state");
  const text = newer.getElementById("state").textContent;
  if (state.textContent !== text) state.textContent = text;
  document.getElementById("bar").value = newer.getElementById("bar").value;

  const isFinished = !newer.querySelector("[data-live]");
  for (const part of document.querySelectorAll("[data-part]")) {
    const replacement = newer.getElementById(part.id);
    const mayReplace = isFinished || !part.contains(document.activeElement);
    if (mayReplace && !part.isEqualNode(replacement)) part.replaceWith(replacement);
  }
  return isFinished;
}

async function follow(live) {
  const pause = document.createElement("button");
  let isPaused = false;
  pause.textContent = "Pause updates";
  pause.className = "quiet";
  pause.addEventListener("click", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume updates" : "Pause updates";
  });
  const problem = document.createElement("span");
  problem.setAttribute("role", "status");
  live.append(pause, problem);

  // After a failed form, the page's own address is that of the form.
  const address = location.search ? location.href : live.querySelector("a").href;
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
    if (isPaused || document.hidden) continue;
    const reply = await fetch(address).catch(() => null);
    if (reply?.redirected) return location.assign(reply.url);
    const html = reply?.ok ? await reply.text().catch(() => null) : null;
    const words = html ? "" : "The last update failed, so this may be out of date.";
    if (problem.textContent !== words) problem.textContent = words;
    if (html && show(new DOMParser().parseFromString(html, "text/html"))) return live.remove();
  }
}

const live = document.querySelector("[data-live]");
if (live) follow(live);
