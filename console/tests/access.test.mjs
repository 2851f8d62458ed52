import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { describe, test } from "node:test";
import { net, newPage, openConsole, plainPage, run, screenshot, setUp } from "./harness.mjs";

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
  });

  test("a reload keeps the token and the draft, and signing out forgets both", async () => {
    const page = await openConsole();
    await page.getByLabel("SQL").fill("SELECT 'draft'");
    await page.reload();
    await page.locator("#tables h2").waitFor();
    assert.equal(await page.getByLabel("SQL").inputValue(), "SELECT 'draft'");
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.getByLabel("Token").waitFor();
    assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  });

  test("another origin can neither drive the API nor frame the console", async (t) => {
    const site = createServer((_, response) => response.setHeader("content-type", "text/html").end("<body>"));
    await once(site.listen(0, "127.0.0.1"), "listening");
    t.after(() => site.close().closeAllConnections());
    // The tab has been signed in, and the other site is even given the token and a code.
    const page = await plainPage();
    await page.goto(net.origin);
    await page.evaluate((token) => sessionStorage.setItem("token", token), net.token);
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
        sessionStorage.getItem("token") ?? "",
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
