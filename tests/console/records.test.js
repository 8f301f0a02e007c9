"use strict";

const assert = require("node:assert/strict");
const { press, sees, setHidden, story } = require("./story.js");

/** Waits for the first row to hold `text`. @param {import("./story.js").Page} page @param {string} text */
const startsWith = (page, text) => sees(page.locator(".record:first-child"), text);

story(
  "a record is produced with its digits, and bad JSON is refused in the form",
  async (page, broker) => {
    const value = '{"total":12.50,"id":12345678901234567890}';
    await broker.call("PUT /v1/topics/t");
    await page.goto("/#/topics/t/records");
    await press(page, "Produce");
    await page.getByLabel("Value").fill("{oops");
    await page.getByLabel("Key").fill("ann");
    await page.getByLabel("Headers").fill("trace: a:1");
    await press(page, "Produce");
    await sees(page, "The value is not JSON");
    await page.getByLabel("Value").fill(value);
    await press(page, "Produce");
    await sees(page, "Stored at offset 0 of partition 0.");
    await page.locator("summary", { hasText: value }).press("Enter");
    await sees(page, '"total": 12.50, "id": 12345678901234567890');
    const [stored] = (await broker.call("GET /v1/topics/t/records?values=text")).records;
    assert.deepEqual(
      [stored.key, stored.value_text, stored.headers],
      ["ann", value, [{ key: "trace", value: "a:1" }]],
    );
  },
);

story(
  "markup, control characters, bytes and tombstones are shown for what they are",
  async (page, broker) => {
    const markup = "<img src=x onerror=alert(1)><b>hi</b>";
    await broker.produce("t", [
      { value: null },
      { key_base64: "/w==", value_base64: "AP/+" },
      { value_text: "a\u202eb\u0007" },
      { key: markup, value_text: markup, headers: { [markup]: markup } },
    ]);
    await page.goto("/#/topics/t/records");
    await page.locator("summary").first().click();
    await sees(page, `${markup}: ${markup}`);
    assert.deepEqual(await page.locator("summary > :last-child").allTextContents(), [
      markup,
      "a\\u202eb\\u0007",
      "hex00 ff fe",
      "tombstone",
    ]);
    assert.equal(await page.locator(".records :is(img, b)").count(), 0);
  },
);

story("an offset past 2^53 keeps its digits", async (page, broker) => {
  await broker.produce("t", { value: 1 });
  await page.route("**/partitions/0/records*", async (route) => {
    const body = await (await route.fetch()).text();
    await route.fulfill({ body: body.replace('"offset":0', '"offset":9007199254740993') });
  });
  await page.goto("/#/topics/t/records");
  await startsWith(page, "9007199254740993");
});

story("records are browsed, and sought by offset and by time", async (page, broker) => {
  const noon = Date.parse("2026-01-31T12:00:00Z");
  await broker.call("PUT /v1/topics/t", { partitions: 2 });
  await broker.produce(
    "t",
    Array.from({ length: 120 }, (_, at) => ({
      partition: 0,
      timestamp: noon + at * 60_000,
      value: `<${at}>`,
    })),
  );
  await broker.produce("t", { partition: 1, timestamp: noon + 118.5 * 60_000, value: "between" });
  await page.goto("/#/topics/t/records");
  await startsWith(page, "<119>");
  await sees(page.locator(".record").nth(1), "between");
  await page.getByLabel("Start at").selectOption("offset");
  await page.getByRole("textbox", { name: "Offset" }).fill("7");
  await press(page, "Show");
  await startsWith(page, "<7>");
  await press(page, "Next");
  await startsWith(page, "<57>");
  await press(page, "Previous");
  await startsWith(page, "<7>");
  await page.getByRole("textbox", { name: "Offset" }).fill("999");
  await press(page, "Show");
  await sees(page.getByRole("alert"), "999");
  await page.getByLabel("Start at").selectOption("time");
  await page.getByLabel("Local time").fill("2026-01-31T13:30");
  await press(page, "Show");
  await startsWith(page, "<90>");
});

story("the newest records are found past what compaction removed", async (page, broker) => {
  await broker.call("PUT /v1/topics/t", { config: { "cleanup.policy": "compact" } });
  const updates = Array.from({ length: 100 }, (_, at) => ({ key: "busy", value: `<${at}>` }));
  await broker.produce("t", [{ key: "quiet", value: "once" }, ...updates]);
  await broker.call("POST /v1/topics/t/retention/run");
  await page.goto("/#/topics/t/records");
  await startsWith(page, "<99>");
  await sees(page.locator(".record").nth(1), "once");
});

/** Follows a topic until it shows two records, then hides the page, which ends its stream. @param {import("./story.js").Page} page @param {import("./story.js").Broker} broker */
async function followThenHide(page, broker) {
  await broker.produce("t", { partition: 0, value_text: "first" });
  await page.goto("/#/topics/t/records");
  await press(page, "Follow");
  await sees(page, "Following");
  await broker.produce("t", { value_text: "second" });
  await startsWith(page, "second");
  const closed = page.waitForEvent(
    "requestfailed",
    (request) => request.headers().accept === "text/event-stream",
  );
  await setHidden(page, true);
  await closed;
}

story(
  "following shows each record once, rests while hidden, and ends with the topic",
  async (page, broker) => {
    // With so many, the stream has had no id since its start, and repeats the second record.
    await broker.call("PUT /v1/topics/t", { partitions: 100 });
    await followThenHide(page, broker);
    await broker.produce("t", { value_text: "third" });
    await setHidden(page, false);
    await startsWith(page, "third");
    assert.deepEqual(await page.locator("summary > :last-child").allTextContents(), [
      "third",
      "second",
      "first",
    ]);
    await broker.produce(
      "t",
      Array.from({ length: 1000 }, (_, at) => ({ value: `<${at}>` })),
    );
    await startsWith(page, "<999>");
    assert.equal(await page.locator(".record").count(), 200);
    await broker.call("DELETE /v1/topics/t");
    await page.getByRole("button", { name: "Follow", pressed: false }).waitFor();
  },
);

story("following says which records it missed, and goes on", async (page, broker) => {
  await followThenHide(page, broker);
  await broker.produce("t", [{ value_text: "missed" }, { value_text: "kept" }]);
  await broker.call("POST /v1/topics/t/partitions/0/trim", { before: 3 });
  await setHidden(page, false);
  await startsWith(page, "kept");
  await sees(page.getByRole("alert"), "removed by trim");
  assert.equal(await page.locator(".record").count(), 3);
});
