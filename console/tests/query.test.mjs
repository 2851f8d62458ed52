import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { BY_PRIORITY, download, net, openConsole, run, screenshot, setUp, shownRows } from "./harness.mjs";
import { until } from "./testnet.mjs";

const counting = (limit) => `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${limit})`;

describe("queries", () => {
  setUp();

  test("an answer is a table, a chart and a file", async () => {
    const page = await openConsole();
    assert.match(await run(page, BY_PRIORITY), /^complete.*5 owners.* [\d.]+ KiB moved/);
    const { rows } = await net.api("/v1/query", { sql: BY_PRIORITY });
    const expected = rows.map(([priority, orders, revenue]) => [priority, `${orders}`, `${revenue}.0`]);
    assert.deepEqual(await shownRows(page), expected);
    await screenshot(page, "query");

    await page.getByLabel("Values").selectOption("revenue");
    assert.deepEqual(await page.locator(".bars .number").allTextContents(), expected.map((row) => row[2]));
    const text = `\uFEFFpriority,orders,revenue\r\n${expected.join("\r\n")}\r\n`;
    assert.deepEqual(await download(page), { name: "trawl.csv", text });

    await run(page, "SELECT substr(o_orderdate, 1, 7) AS month, sum(o_totalprice) FROM orders GROUP BY 1");
    await page.getByRole("img", { name: "A line through 80 points" }).waitFor();
    await screenshot(page, "line");
  });

  test("values keep their digits and their spelling", async () => {
    const page = await openConsole();
    const numbers = ["9223372036854775807", "-9007199254740993", "1.0", "9e999", "-9e999"];
    await run(page, `SELECT ${numbers}, x'00ff', NULL, 'a\\",]é' || char(10)`);
    assert.deepEqual(await shownRows(page), [[...numbers, "x'00ff'", "NULL", 'a\\",]é\n']]);
    assert.ok((await download(page)).text.endsWith(`\r\n${numbers},x'00ff',,"a\\"",]é\n"\r\n`));
  });

  test("a chart says what it cannot draw", async () => {
    const page = await openConsole();
    await run(page, "VALUES (1, 1.7e308), (2, -1.7e308), (3, 9e999), (4, NULL)");
    await page.getByLabel("Kind of chart").selectOption("Line");
    assert.match(await page.locator(".chart").textContent(), /Left out.*: 2 rows/);
    assert.doesNotMatch(await page.locator(".chart").innerHTML(), /NaN|Infinity/);
  });

  test("a chart draws no ids or years unasked", async () => {
    const page = await openConsole();
    const chosen = (label) => page.getByLabel(label).evaluate((list) => list.selectedOptions[0].text);
    for (const [columns, values, labels] of [
      ["o_orderkey, o_custkey, o_totalprice", "o_totalprice", "o_orderkey"],
      ["'a' AS shop, 2024 AS y, 7 AS customerId, 3 AS paid", "paid", "shop"],
      ["5 AS sold, 24 AS year", "sold", "year"],
      ["'a' AS shop, 2024 AS orders_per_year", "orders_per_year", "shop"],
      ["o_clerk, o_custkey, 1999 AS founded", "Choose…", "o_clerk"],
    ]) {
      await run(page, `SELECT ${columns} FROM orders LIMIT 3`);
      assert.deepEqual([await chosen("Values"), await chosen("Labels")], [values, labels]);
    }
    assert.equal(await page.locator(".bars").count(), 0);
    await page.getByLabel("Values").selectOption("founded");
    assert.equal(await page.locator(".bars li").count(), 3);
  });

  test("no text in the file runs as a formula", async () => {
    const page = await openConsole();
    await run(page, `SELECT column1 AS "=name" FROM (VALUES ('=1+1'), ('+1'), ('-1'), ('@a'),
      (char(9) || 'a'), (char(13) || 'a'), ('a;=1'), (-1), (-1.5), (NULL))`);
    const fields = ["'=name", "'=1+1", "'+1", "'-1", "'@a", `"'\ta"`, `"'\ra"`, '"a;=1"', "-1", "-1.5", '""'];
    assert.equal((await download(page)).text, `\uFEFF${fields.join("\r\n")}\r\n`);
  });

  test("markup in values, names and errors stays text", async () => {
    const page = await openConsole();
    const markup = "<img src=x onerror=alert(1)><script>alert(1)</script>";
    await run(page, `SELECT '${markup}' AS "${markup}", 1`);
    assert.deepEqual(await shownRows(page), [[markup, "1"]]);
    assert.equal(await page.locator("th").first().textContent(), markup);
    assert.equal(await page.locator("main:visible :is(img, script)").count(), 0);
    assert.ok((await run(page, `SELECT * FROM "${markup}"`)).includes(markup));
    assert.equal(await page.locator("main:visible :is(img, script)").count(), 0);
  });

  test("an error selects its place, keeps its lines, and takes the last answer away", async () => {
    const page = await openConsole();
    await run(page, "SELECT 1");
    assert.match(await run(page, "SELECT '🐟',\nnope FROM orders"), /no such column: nope/);
    const selected = (editor) => editor.value.slice(editor.selectionStart, editor.selectionEnd);
    assert.equal(await page.getByLabel("SQL").evaluate(selected), "nope");
    assert.deepEqual(await shownRows(page), []);

    const error = { code: "sql", message: "no such column: nope\nSELECT nope FROM orders\n       ^" };
    await page.route("**/v1/query", (route) => route.fulfill({ status: 400, json: { error } }));
    await run(page, "SELECT nope FROM orders");
    assert.equal(await page.locator("#verdict pre").innerText(), error.message);
    await screenshot(page, "error");
  });

  test("writes and empty answers say so", async () => {
    const page = await openConsole();
    await run(page, "CREATE TABLE notes (body TEXT)");
    assert.match(await run(page, "INSERT INTO notes VALUES ('a'), ('b')"), /^2 rows changed/);
    assert.match(await run(page, "DELETE FROM notes WHERE body = 'a' RETURNING body"), /^1 row changed/);
    assert.deepEqual(await shownRows(page), [["a"]]);
    await run(page, "SELECT * FROM orders WHERE 0");
    await page.getByRole("heading", { name: "0 rows" }).waitFor();
  });

  test("rows are paged, and all of them are in the file", async () => {
    const page = await openConsole();
    await run(page, "SELECT * FROM orders");
    await page.getByRole("button", { name: "Next" }).click();
    await page.getByRole("heading", { name: "Rows 101–200 of 15,000" }).waitFor();
    await screenshot(page, "wide");
    for (const [typed, rows] of [["77", "7,601–7,700"], ["0", "1–100"], ["999", "14,901–15,000"]]) {
      await page.getByLabel("Page").fill(typed);
      await page.keyboard.press("Enter");
      await page.getByRole("heading", { name: `Rows ${rows} of` }).waitFor();
    }
    for (const [name, rows] of [["First", "1–100"], ["Last", "14,901–15,000"]]) {
      await page.getByRole("button", { name }).click();
      await page.getByRole("heading", { name: `Rows ${rows} of` }).waitFor();
    }
    assert.equal((await download(page)).text.trim().split("\r\n").length, 15_001);
  });

  test("rows that are not kept are owned up to", async () => {
    const page = await openConsole();
    await page.getByLabel("Timeout").fill("60");
    assert.match(await run(page, `${counting(250_001)} SELECT i FROM n`), /^complete/);
    await page.getByText("keeps only the first 250,000 of these 250,001 rows").waitFor();
    await page.getByText("Only the first 5,000 of 250,001 rows are drawn").waitFor();
    assert.equal((await download(page)).name, "trawl-first-250000-of-250001-rows.csv");
  });

  test("a reply that breaks off shows no rows", async () => {
    const page = await openConsole();
    const body = '{"columns":["n"],"rows":[\n[1],\n[2]';
    await page.route("**/v1/query", (route) => route.fulfill({ body }));
    assert.match(await run(page, "SELECT 1"), /broke off/);
    assert.deepEqual(await shownRows(page), []);
  });

  test("cancelling ends the request, on the peer too", async () => {
    const page = await openConsole();
    await page.getByLabel("Timeout").fill("3600");
    await page.getByLabel("SQL").fill(`${counting(-1)} SELECT count(*) FROM n`);
    const atRest = await net.metric("requests");
    const escapeAfter = (selector) => async () => {
      await page.locator(selector).click();
      await page.keyboard.press("Escape");
    };
    const button = () => page.locator("#cancel").click();
    for (const cancel of [escapeAfter("#sql"), escapeAfter("header h1"), button]) {
      await page.keyboard.press("Control+Enter");
      await until("the peer runs it", async () => (await net.metric("requests")) > atRest);
      await Promise.all([page.waitForEvent("requestfailed"), cancel()]);
      await page.getByText("Cancelled.").waitFor();
      await until("the peer has let go", async () => (await net.metric("requests")) <= atRest);
    }
    assert.match(await run(page, "SELECT 1"), /^complete/);
  });

  // This comes last, as it kills a peer.
  test("stale and partial answers name the owner", async () => {
    const copied = "SELECT o_orderstatus, count(*) FROM orders GROUP BY 1";
    await net.run("view", "add", "statuses", "--mode", "central", "SELECT o_orderstatus FROM orders");
    await until("the view is whole", async () =>
      (await net.api("/v1/views")).views[0].materialization === "full");
    await net.testnet("kill", "p3");
    await until("a copy speaks", async () =>
      (await net.api("/v1/query", { sql: copied })).completeness.status === "stale");

    const page = await openConsole();
    assert.match(await run(page, copied), /^staleCopies spoke for 1 of 5 owners.*p3 is from a central copy/);
    assert.equal((await download(page)).name, "trawl-stale.csv");
    await page.emulateMedia({ colorScheme: "dark" });
    await screenshot(page, "stale");

    await page.emulateMedia({ colorScheme: "light" });
    assert.match(await run(page, BY_PRIORITY), /^partial4 of 5 owners.*p3 is missing: offline/);
    await page.getByRole("img", { name: "Owners: 4 answered, 1 missing" }).waitFor();
    assert.equal((await download(page)).name, "trawl-partial.csv");
    await screenshot(page, "partial");

    await page.getByLabel("Fresh").check();
    assert.match(await run(page, copied), /^partial/);
  });
});
