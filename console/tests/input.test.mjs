import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { PHONE, net, openConsole, overflow, run, screenshot, setUp, showPanel, shownRows } from "./harness.mjs";
import { network } from "./mocks.mjs";

const FAMILY = "👨‍👩‍👧‍👦";

describe("typing and reading", () => {
  setUp();

  test("a double click, a double press and a held key each write once", async () => {
    const page = await openConsole();
    const { keyboard, mouse } = page;
    await run(page, "CREATE TABLE clicks (n)");
    await page.getByLabel("SQL").fill("INSERT INTO clicks VALUES (1)");
    let now = Date.now();
    const later = () => page.clock.setFixedTime(now += 60_000);
    const button = page.getByRole("button", { name: "Run" });
    // In each, the first half has had its reply before the second begins.
    const gestures = {
      doubleClick: [() => button.click(), async () => {
        await later();
        await mouse.down({ clickCount: 2 });
        await mouse.up({ clickCount: 2 });
      }],
      doublePress: [() => keyboard.press("Control+Enter"), () => keyboard.press("Control+Enter")],
      heldOnButton: [() => keyboard.down("Enter"), () => later().then(() => keyboard.press("Enter"))],
      heldShortcut: [
        () => page.getByLabel("SQL").focus().then(() => keyboard.down("Control")).then(() => keyboard.down("Enter")),
        () => later().then(() => keyboard.press("Enter")),
      ],
    };
    let writes = 0;
    for (const [name, halves] of Object.entries(gestures)) {
      await later();
      for (const half of halves) {
        await half();
        await page.getByText("1 row changed").waitFor();
      }
      const { rows } = await net.api("/v1/query", { sql: "UPDATE clicks SET n = 1 RETURNING n" });
      assert.equal(rows.length, ++writes, name);
    }
  });

  test("a name is typed apart from its neighbours, once, and can be undone", async () => {
    const page = await openConsole();
    const [editor, tables] = [page.getByLabel("SQL"), page.getByLabel("Tables")];
    await tables.locator("details", { hasText: "orders" }).evaluate((details) => (details.open = true));
    await editor.pressSequentially("SELECT");
    await tables.getByRole("button", { name: "o_clerk" }).dblclick();
    await tables.getByRole("button", { name: "o_comment" }).click();
    await page.keyboard.type(" FROM");
    await tables.getByRole("button", { name: "orders table" }).click();
    assert.equal(await editor.inputValue(), 'SELECT "o_clerk", "o_comment" FROM "orders"');
    await page.keyboard.press("Control+z");
    assert.equal(await editor.inputValue(), 'SELECT "o_clerk", "o_comment" FROM');

    await editor.fill("countFROM");
    await editor.evaluate((field) => field.setSelectionRange(5, 5));
    await tables.getByRole("button", { name: "o_clerk" }).click();
    await page.reload();
    await page.locator("#tables h2").waitFor();
    assert.equal(await editor.inputValue(), 'count "o_clerk" FROM');
  });

  test("a virtual view is listed beside the tables, and among the views", async () => {
    await net.api("/v1/views", { name: "tally", mode: "virtual", sql: "SELECT count(*) AS counted FROM orders" });
    const page = await openConsole();
    const entry = page.getByLabel("Tables").locator("details", { hasText: "tally" });
    await entry.evaluate((details) => (details.open = true));
    await entry.getByRole("button", { name: "counted" }).click();
    assert.equal(await page.getByLabel("SQL").inputValue(), '"counted"');
    assert.match(await (await showPanel(page, "Views")).textContent(), /tally.*virtual/);
    await net.api("/v1/views/drop", { name: "tally" });
  });

  test("long values, headings and errors wrap on a phone", async () => {
    const page = await openConsole(PHONE);
    await run(page, `SELECT 1234567 AS n, '${"some words ".repeat(20)}${"x".repeat(90)}'`);
    assert.equal(await overflow(page, ".result .scroller"), 0);
    await screenshot(page, "phone-long");
    assert.match(await run(page, `SELECT ${"long_".repeat(30)}name FROM orders`), /no such column/);
    assert.equal(await overflow(page, "#verdict pre"), 0);
  });

  test("text is shortened between characters", async () => {
    const page = await openConsole();
    await run(page, `SELECT 'a${FAMILY.repeat(499)}🐟🐟' AS fish, 1 UNION ALL SELECT '${FAMILY.repeat(100)}', 2`);
    assert.deepEqual((await shownRows(page)).map(([text]) => text), [
      `a${FAMILY.repeat(499)}… and 2 more characters`,
      FAMILY.repeat(100),
    ]);
    assert.equal(await page.locator(".bars bdi").first().textContent(), `a${FAMILY.repeat(99)}…`);
  });

  test("names are shown whole on a phone", async () => {
    const name = (at) => `warehouse-north-east-${FAMILY}-${at}`;
    const page = await openConsole({ replies: network({ size: 7, offline: 0, name }), ...PHONE });
    for (const title of ["Query", "Load", "Overlay"]) {
      await showPanel(page, title);
      const cut = await page.locator(":is(bdi, #peer-name):visible").evaluateAll((all) =>
        all.filter((element) => element.scrollWidth > element.clientWidth).map((element) => element.textContent));
      assert.deepEqual(cut, [], title);
      await screenshot(page, `phone-names-${title.toLowerCase()}`);
    }
    const labels = await page.locator(".tree text").allTextContents();
    assert.deepEqual(labels.sort(), [0, 1, 2, 3, 4, 5, 6].map(name));
  });
});
