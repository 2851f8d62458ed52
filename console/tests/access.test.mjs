import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { describe, test } from "node:test";
import { net, newPage, openConsole, plainPage, run, screenshot, setUp, showPanel } from "./harness.mjs";
import { until } from "./testnet.mjs";

const sessionOf = (page) => page.evaluate(() => localStorage.getItem("session"));
const stored = (page) => page.evaluate(() => JSON.stringify([sessionStorage, localStorage]));

describe("access", () => {
  setUp();

  test("a link signs in once, and leaves no code in the address and no cookie", async () => {
    const [link, page, second] = [await net.link(), await newPage(), await newPage()];
    await page.goto(link);
    await page.getByRole("heading", { name: "trawl p0" }).waitFor();
    assert.equal(page.url(), `${net.origin}/`);
    assert.deepEqual(await page.context().cookies(), []);

    await second.goto(link);
    await second.getByText("That link has been used").waitFor();
    await second.goto(await net.link());
    await second.getByLabel("SQL").waitFor();
  });

  test("a pasted token signs in, and a wrong one does not", async () => {
    const page = await newPage();
    await page.goto(net.origin);
    await page.getByText("trawl console").waitFor();
    for (const wrong of ["wrong", "ключ"]) {
      await page.getByLabel("Token").fill(wrong);
      await page.keyboard.press("Enter");
      await page.getByText("does not accept that token").waitFor();
    }
    await screenshot(page, "sign-in");
    await page.getByLabel("Token").fill(` "${net.token}" `);
    await page.keyboard.press("Enter");
    assert.match(await run(page, "SELECT 1"), /^complete/);
    assert.ok(!(await stored(page)).includes(net.token));
  });

  test("a user signs in, sees and kills only its own statement, and is signed out by its removal", async () => {
    const [page, token] = [await newPage(), (await net.run("user", "add", "ann", "--read-only")).trim()];
    await page.goto(net.origin);
    await page.getByLabel("Token").fill(token);
    await page.keyboard.press("Enter");
    assert.match(await run(page, "DELETE FROM orders"), /ann is read-only/);

    const endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";
    const replies = [net.token, token].map((key, at) => fetch(`${net.origin}/v1/query`, {
      method: "POST",
      headers: { Authorization: `Bearer ${key}` },
      body: JSON.stringify({ sql: `${endless} AS "<b>${at}"`, timeout_ms: 600_000 }),
    }));
    await until("both run", async () => (await net.api("/v1/activity")).running.length === 2);
    page.on("dialog", (dialog) => dialog.accept());
    const rows = (await showPanel(page, "Activity")).locator("tbody tr");
    assert.match(await rows.textContent(), /ann at p0select.*"<b>1"/);
    await screenshot(page, "activity");
    await rows.getByRole("button").click();
    await page.getByText("Nothing is running").waitFor();
    const { running } = await net.api("/v1/activity");
    await net.run("activity", "kill", `${running.find(({ user }) => user === null).id}`);
    assert.deepEqual((await Promise.all(replies)).map(({ status }) => status), [409, 409]);

    await net.run("user", "remove", "ann");
    await page.getByText("The session has ended").waitFor();
  });

  test("a reload keeps the session and the draft, and signing out forgets both", async () => {
    const page = await openConsole();
    await page.getByLabel("SQL").fill("SELECT 'draft'");
    await page.reload();
    await page.locator("#tables h2").waitFor();
    assert.equal(await page.getByLabel("SQL").inputValue(), "SELECT 'draft'");
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.getByLabel("Token").waitFor();
    assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  });

  test("signing out ends the session on the peer and in every tab", async () => {
    const first = await openConsole();
    const replaced = await sessionOf(first);
    const [linked, typed] = [await openConsole({ beside: first }), await newPage({ beside: first })];
    await typed.goto(net.origin);
    const [tabs, session] = [[first, linked, typed], await sessionOf(linked)];
    for (const tab of tabs) assert.match(await run(tab, "SELECT 'private'"), /^complete/);
    assert.ok(!(await stored(first)).includes(net.token));
    await until("the second link has ended the first session", async () => !(await net.accepts(replaced)));

    await linked.getByRole("button", { name: "Sign out" }).click();
    for (const tab of tabs) {
      await tab.getByLabel("Token").waitFor();
      assert.doesNotMatch(await tab.content(), /private/);
      await tab.waitForFunction(() => sessionStorage.getItem("sql") === null);
    }
    await until("the peer has ended the session", async () => !(await net.accepts(session)));

    await linked.getByLabel("Token").fill(net.token);
    await linked.keyboard.press("Enter");
    for (const tab of tabs) await tab.locator("#tables h2").waitFor();
  });

  test("a session that the peer has ended says so, and keeps the draft", async () => {
    const page = await openConsole();
    await page.getByLabel("SQL").fill("SELECT 'draft'");
    const headers = { Authorization: `Bearer ${await sessionOf(page)}` };
    await fetch(`${net.origin}/console/session`, { method: "DELETE", headers });
    await page.getByText("The session has ended").waitFor();
    await page.goto(await net.link());
    await page.locator("#tables h2").waitFor();
    assert.equal(await page.getByLabel("SQL").inputValue(), "SELECT 'draft'");
  });

  test("signing out says if the peer has not heard of it", async () => {
    const page = await openConsole();
    await net.whileFrozen(async () => {
      await page.getByRole("button", { name: "Sign out" }).click();
      await page.getByText("the peer did not confirm it").waitFor();
    });
    assert.equal(await sessionOf(page), null);
  });

  test("another origin can neither drive the API nor frame the console", async (t) => {
    const site = createServer((_, response) => response.setHeader("content-type", "text/html").end("<body>"));
    await once(site.listen(0, "127.0.0.1"), "listening");
    t.after(() => site.close().closeAllConnections());
    // The tab has been signed in, and the other site is even given the token and a code.
    const page = await plainPage();
    await page.goto(await net.link());
    await page.getByLabel("SQL").waitFor();
    await page.goto(`http://127.0.0.1:${site.address().port}`);
    const code = (await net.link()).split("=")[1];

    const outcomes = await page.evaluate(async (peer) => {
      const post = (path, json, options) =>
        fetch(peer.origin + path, { method: "POST", body: JSON.stringify(json), ...options })
          .then((response) => response.text(), () => "");
      const write = { sql: "DELETE FROM orders" };
      const frame = Object.assign(document.createElement("iframe"), { src: peer.origin });
      await new Promise((resolve) => document.body.appendChild(frame).addEventListener("load", resolve));
      return [
        localStorage.getItem("session") ?? "",
        await post("/v1/query", write, { mode: "no-cors", credentials: "include" }),
        await post("/v1/query", write, { headers: { Authorization: `Bearer ${peer.token}` } }),
        await post("/console/session", { code: peer.code }),
      ];
    }, { origin: net.origin, token: net.token, code });

    assert.deepEqual(outcomes, ["", "", "", ""]);
    assert.ok(page.frames().every((frame) => !frame.url().startsWith(net.origin)));
    assert.deepEqual((await net.api("/v1/query", { sql: "SELECT count(*) FROM orders" })).rows, [[15_000]]);
  });
});
