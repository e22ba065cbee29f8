// A headless Chromium with one tab on the console, which does what each line of standard input says.
//   browser.mjs INSTALLED CONSOLE_URL [--no-javascript]
// A line is a JSON array: an action's name and its arguments. Each gets one line of JSON in reply,
// with either `result` or `error`. `install_browser.sh` makes the folder INSTALLED.
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const MAX_WAIT_MS = 120_000;
const WIDE = { width: 1200, height: 760 };
const NARROW = { width: 360, height: 740 };
// These keep Chromium from calling its maker's servers.
const QUIET = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-proxy-server",
];

const [installed, origin, option] = process.argv.slice(2);
const require = createRequire(`${installed}/`);

async function findChromium() {
  if (existsSync(`${installed}/chromium`)) return `${installed}/chromium`;
  // The package unpacks the libraries that Chromium needs only where it finds this variable.
  process.env.AWS_EXECUTION_ENV = "AWS_Lambda_nodejs20.x";
  // It looks for its fonts in /tmp alone, and without them a page has no text.
  process.env.TMPDIR = "/tmp";
  return require("@sparticuz/chromium").executablePath();
}

const executablePath = await findChromium();
const browser = await require("playwright-core").chromium.launch({ executablePath, args: QUIET });
const javaScriptEnabled = option !== "--no-javascript";
const context = await browser.newContext({ baseURL: origin, viewport: WIDE, javaScriptEnabled });
context.setDefaultTimeout(MAX_WAIT_MS);
const page = await context.newPage();

// What has gone wrong on any page so far.
const faults = new Set();
const addFault = (fault) => faults.add(`${new URL(page.url()).pathname}: ${fault}`);
page.on("pageerror", (error) => addFault(`a script failed: ${error.message}`));
page.on("console", (message) => {
  if (/Content.Security.Policy/i.test(message.text())) addFault(message.text());
});
page.on("dialog", (dialog) => {
  addFault(`a dialog opened: ${dialog.message()}`);
  dialog.dismiss();
});
await context.route(
  (url) => url.origin !== origin,
  (route) => {
    addFault(`a request left for ${route.request().url()}`);
    route.abort();
  },
);

const mainText = () => page.locator("main").innerText();

async function clickAndLoad(target) {
  await Promise.all([page.waitForEvent("load"), target.click()]);
  return mainText();
}

async function unfoldAround(element) {
  const summary = element.locator("xpath=ancestor::details[not(@open)]/summary");
  if (await summary.count()) await summary.first().click();
}

async function fill(form, name, value) {
  const fields = form.locator(`[name="${name}"]`);
  await unfoldAround(fields.first());
  const type = await fields.first().getAttribute("type");
  if (type === "radio") return form.locator(`[name="${name}"][value="${value}"]`).check();
  if (type === "checkbox") return fields.setChecked(value);
  if (type === "file") return fields.setInputFiles(value);
  return fields.fill(value);
}

// Runs `look` while every folded part of the page is open.
async function unfolded(look) {
  const folded = await page.$$("details:not([open])");
  for (const part of folded) await part.evaluate((it) => (it.open = true));
  await look();
  for (const part of folded) await part.evaluate((it) => (it.open = false));
}

async function checkAccessibility(label) {
  // With `preload`, axe would fetch the style sheet itself, which the page's policy forbids.
  const { violations, passes } = await page.evaluate(() => axe.run({ preload: false }));
  if (passes.length === 0) addFault("axe checked nothing");
  for (const { id, impact, nodes } of violations) {
    if (["serious", "critical"].includes(impact)) addFault(`${label}: ${id} at ${nodes[0].target}`);
  }
}

async function checkWidth() {
  const width = await page.evaluate(() => document.documentElement.scrollWidth);
  if (width > NARROW.width) addFault(`it is ${width} px wide on a screen of ${NARROW.width}`);
}

// Runs `look` in each combination of width and colours, and ends on the wide and light one.
async function inEachView(look) {
  for (const [size, viewport] of Object.entries({ narrow: NARROW, wide: WIDE })) {
    await page.setViewportSize(viewport);
    for (const colorScheme of ["dark", "light"]) {
      await page.emulateMedia({ colorScheme, reducedMotion: "reduce" });
      await look(size, colorScheme);
    }
  }
}

// Links with the same path and the same names of parameters lead to the same kind of page.
function kindOf(address) {
  const url = new URL(address, origin);
  return [url.pathname, ...[...url.searchParams.keys()].sort()].join(" ");
}

// Playwright would hide the caret with a style of its own, which the page's policy forbids.
const screenshot = (path, fullPage) => page.screenshot({ path, fullPage, caret: "initial" });

// Each action that loads a page returns the text of its main part.
const actions = {
  async open(path) {
    await page.goto(path);
    return mainText();
  },

  // Follows the first link that holds this text.
  follow: (text) => clickAndLoad(page.getByRole("link", { name: text }).first()),

  // Fills in the form that has this button, unfolding it first if need be, and presses the button.
  async submit(text, fields = {}) {
    const button = page.getByRole("button", { name: text, exact: true, includeHidden: true }).first();
    await unfoldAround(button);
    const form = button.locator("xpath=ancestor::form");
    for (const [name, value] of Object.entries(fields)) await fill(form, name, value);
    return clickAndLoad(button);
  },

  // Waits until a page that shows progress has shown its end.
  async finish() {
    await page.locator("[data-live]").waitFor({ state: "detached" });
    return mainText();
  },

  // Saves what a link downloads.
  async download(text, file) {
    const link = page.getByRole("link", { name: text });
    const [download] = await Promise.all([page.waitForEvent("download"), link.click()]);
    await download.saveAs(file);
  },

  address: () => page.url().slice(origin.length),

  // Adds this page's serious faults of accessibility, and any sideways scrolling, to the faults.
  async inspect() {
    await page.evaluate(require("axe-core").source);
    await unfolded(() =>
      inEachView(async (size, colours) => {
        if (size === "narrow") await checkWidth();
        // Colours do not depend on the width, so two of the four views show every fault.
        if ((size === "narrow") === (colours === "dark")) await checkAccessibility(`${size}, ${colours}`);
      }),
    );
  },

  faults: () => [...faults],

  // The address of one page of each kind that links lead to from the first page.
  async crawl() {
    const found = new Map([["/", "/"]]);
    const pages = [];
    for (const address of found.values()) {
      const reply = await context.request.get(address, { maxRedirects: 0 });
      if (reply.status() >= 400) addFault(`the link ${address} gives ${reply.status()}`);
      if (!reply.ok() || !reply.headers()["content-type"].startsWith("text/html")) continue;
      pages.push(address);
      await page.goto(address);
      for (const link of await page.$$eval("a[href^='/']", (links) => links.map((it) => it.pathname + it.search))) {
        if (!found.has(kindOf(link))) found.set(kindOf(link), link);
      }
    }
    return pages;
  },

  // Saves the top of the page, as a wide window shows it.
  async picture(file) {
    await page.evaluate(() => scrollTo(0, 0));
    await screenshot(file, false);
  },

  // Saves the whole page in each view, as PREFIX-wide-light.png and so on.
  pictures: (prefix) => inEachView((size, colours) => screenshot(`${prefix}-${size}-${colours}.png`, true)),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [action, ...values] = JSON.parse(line);
  try {
    console.log(JSON.stringify({ result: await actions[action](...values) }));
  } catch (error) {
    const text = await page.locator("body").innerText({ timeout: 5000 }).catch(() => "");
    console.log(JSON.stringify({ error: `${error.message}\nThe page at ${page.url()} says: ${text}` }));
  }
}
await browser.close();
