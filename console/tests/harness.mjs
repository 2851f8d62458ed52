// A browser and a testnet for each file of tests, and what a user does with them.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { after, afterEach, before } from "node:test";
import { chromium } from "playwright-core";
import { PATIENCE_MS, Testnet } from "./testnet.mjs";

export const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true };
export const BY_PRIORITY = `SELECT o_orderpriority AS priority, count(*) AS orders,
  round(sum(o_totalprice)) AS revenue
FROM orders
GROUP BY 1 ORDER BY 1`;

const { CHROMIUM, CONSOLE_ASSETS, CONSOLE_SCREENSHOTS } = process.env;
const QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];

export const net = new Testnet();
let browser;
/** No test may see any of these: a script's error, a breach of the policy, a request elsewhere. */
const faults = [];

/** Call it within a `describe`. */
export function setUp(overlay = "baton") {
  before(async () => {
    await net.up(overlay);
    browser = await chromium.launch({ executablePath: CHROMIUM, args: QUIET });
  });
  afterEach(async () => {
    await Promise.all(browser.contexts().map((context) => context.close()));
    assert.deepEqual(faults.splice(0), []);
  });
  after(async () => {
    await browser?.close();
    net.down();
  });
}

/**
 * A tab that is neither watched nor intercepted. Interception would answer CORS preflights itself.
 * It is in a browser of its own, unless it is to be `beside` another tab.
 */
export async function plainPage({ beside, ...options } = {}) {
  const settings = { viewport: { width: 1280, height: 800 }, ...options };
  const page = await (beside?.context() ?? await browser.newContext(settings)).newPage();
  page.setDefaultTimeout(PATIENCE_MS);
  return page;
}

export async function newPage(options) {
  const page = await plainPage(options);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("console", (line) => {
    if (/Content.Security.Policy|Trusted/i.test(line.text())) faults.push(line.text());
  });
  page.on("request", (request) => new URL(request.url()).origin === net.origin || faults.push(request.url()));
  if (CONSOLE_ASSETS) await page.route(({ pathname }) => /^\/(console\/.+\..+)?$/.test(pathname), fromFolder);
  return page;
}

/** Serves a file as edited, under the binary's own policy. */
async function fromFolder(route) {
  const name = new URL(route.request().url()).pathname.split("/").pop() || "index.html";
  const policy = (await fetch(net.origin)).headers.get("content-security-policy");
  await route.fulfill({ path: join(CONSOLE_ASSETS, name), headers: { "content-security-policy": policy } });
}

/** A signed-in tab. `replies` has JSON to give in the peer's place, by path. */
export async function openConsole({ replies = {}, ...options } = {}) {
  const page = await newPage(options);
  for (const path of Object.keys(replies)) {
    await page.route(net.origin + path, (route) => route.fulfill({ json: replies[path] }));
  }
  await page.goto(await net.link());
  await page.locator("#tables h2").waitFor();
  return page;
}

export async function showPanel(page, name) {
  await page.getByRole("link", { name }).click();
  const panel = page.locator(`#${name.toLowerCase()}-panel`);
  await panel.locator(".card").first().waitFor();
  return panel;
}

/** Returns the text of the verdict. */
export async function run(page, sql) {
  await page.getByLabel("SQL").fill(sql);
  await page.getByRole("button", { name: "Run" }).click();
  await page.locator("#verdict > *").first().waitFor();
  return page.locator("#verdict").textContent();
}

/** How far the page, or an element, could be scrolled sideways. */
export function overflow(page, selector = "html") {
  return page.locator(selector).evaluate((element) => element.scrollWidth - element.clientWidth);
}

export function shownRows(page) {
  const rows = page.locator(".result tbody tr");
  return rows.evaluateAll((all) => all.map((row) => [...row.cells].map((cell) => cell.textContent)));
}

export async function download(page) {
  const started = page.waitForEvent("download");
  await page.getByRole("button", { name: "Download" }).click();
  const file = await started;
  return { name: file.suggestedFilename(), text: await readFile(await file.path(), "utf8") };
}

export async function screenshot(page, name) {
  if (CONSOLE_SCREENSHOTS) await page.screenshot({ path: `screenshots/${name}.png`, fullPage: true });
}
