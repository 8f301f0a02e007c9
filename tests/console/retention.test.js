"use strict";

const assert = require("node:assert/strict");
const { press, sees, story } = require("./story.js");

/** Ten records, each in a segment of its own, and a group that has read three. @param {import("./story.js").Broker} broker */
async function held(broker) {
  await broker.call("PUT /v1/topics/t", { config: { "segment.bytes": "1KiB" } });
  for (let count = 0; count < 10; count++)
    await broker.call("POST /v1/topics/t/raw", "x".repeat(1024));
  await broker.commit("billing", "t", 3);
}

/** The widths of what goes, is held and is kept. @param {import("./story.js").Page} page */
const zones = (page) =>
  page
    .locator(".zone:not(.gone)")
    .evaluateAll((all) => all.map((zone) => zone.style.width).join(" "));

story("an edit is previewed on the bar, and saved only when confirmed", async (page, broker) => {
  const saved = async () => (await broker.call("GET /v1/topics/t")).overrides["retention.bytes"];
  await held(broker);
  await page.goto("/#/topics/t");
  await sees(page, "Nothing is due to go");
  assert.equal(await page.locator(".segment").count(), 10);
  assert.equal(await zones(page), "0% 0% 100%");

  await page.getByLabel("Keep up to").fill("lots");
  await sees(page.getByRole("alert"), "lots");
  await page.getByLabel("Keep up to").fill("2KiB");
  await sees(
    page,
    /The next check removes 3 records .*; policy wants 5 more records .* waits for “billing”/,
  );
  await sees(page, "Preview, not saved");
  await sees(page, "retention.bytes wants it at 8");
  assert.equal(await zones(page), "30% 50% 20%");

  await press(page, "Save");
  await sees(page.getByRole("dialog"), "removes 3 records");
  await page.keyboard.press("Escape");
  assert.equal(await saved(), undefined);
  await press(page, "Save");
  await press(page, "Save and remove");
  await sees(page, "Saved.");
  assert.ok(await saved());

  await press(page, "Run now");
  await press(page, "Run retention");
  await sees(page, "low-water mark 3");
  await sees(page, /^Policy wants 5 records/);
});

story("a hard cap warns of what a group would lose, and can be discarded", async (page, broker) => {
  await held(broker);
  await page.goto("/#/topics/t");
  await page.getByLabel("Hard cap on size").fill("5KiB");
  await sees(page, "“billing” would lose 3 unread records.");
  assert.equal(await zones(page), "60% 0% 40%");
  await press(page, "Discard");
  await sees(page, "Nothing is due to go");
});

story("a trim past a group must be forced, and the loss is then shown", async (page, broker) => {
  await held(broker);
  await page.goto("/#/topics/t");
  await press(page, "Trim");
  await page.getByLabel("Remove every record before offset").fill("5");
  await sees(page.getByRole("dialog"), "“billing” would lose 2 unread records.");
  await press(page, "Trim");
  await sees(page.getByRole("dialog").getByRole("alert"), "billing");
  await page.getByRole("checkbox").check();
  await broker.commit("late", "t", 0);
  await press(page, "Trim");
  await sees(page.getByRole("dialog"), "More would be lost than was shown");
  await sees(page.getByRole("dialog"), "“late” would lose 5 unread records.");
  await press(page, "Trim");
  await sees(page, "lost 2");
});

story("any other setting is reviewed before it is saved", async (page, broker) => {
  await broker.call("PUT /v1/topics/t");
  await page.goto("/#/topics/t/settings");
  await press(page, "Edit segment.bytes");
  await page.getByLabel("Value").fill("3MiB");
  await press(page, "Review");
  await press(page, "Save");
  await sees(page, "3MiBset here");
});

story("a pause is shown with what resuming removes, and can be ended", async (page, broker) => {
  await held(broker);
  await broker.call("POST /v1/retention/pause");
  await broker.call("PATCH /v1/topics/t", { config: { "retention.bytes": "2KiB" } });
  await page.goto("/#/topics/t");
  await sees(page, "Retention is paused");
  await sees(page, /The first check after the pause removes 3 records/);
  await press(page, "Resume");
  await press(page, "Resume retention");
  await sees(page, "Retention is running.");
  assert.deepEqual(await broker.call("GET /v1/retention"), { paused: false });
});

story("each group's loss is counted by itself", async (page, broker) => {
  await broker.produce("t", Array(1000).fill({ value: 1 }));
  for (const [group, offset] of Object.entries({ a: 0, b: 0, c: 900 }))
    await broker.commit(group, "t", offset);
  await page.goto("/#/topics/t");
  await page.getByLabel("Hard cap on age").fill("1");
  await sees(page, "“c” would lose");
  assert.deepEqual(await page.locator(".loss").allTextContents(), [
    "“a” would lose 1,000 unread records.",
    "“b” would lose 1,000 unread records.",
    "“c” would lose 100 unread records.",
  ]);
});

story("a cap that rejects says what it does to writes", async (page, broker) => {
  await held(broker);
  await page.goto("/#/topics/t");
  await page.getByLabel("At the size cap").selectOption("reject");
  await page.getByLabel("Hard cap on size").fill("20KiB");
  await sees(page, /Writes are refused after 9.\d.KiB more/);
  await page.getByLabel("Hard cap on size").fill("5KiB");
  await press(page, "Save");
  await sees(page.getByRole("dialog"), "Writes to 1 partition are refused");
});

story("a run says that it compacts", async (page, broker) => {
  await broker.call("PUT /v1/topics/t", { config: { "cleanup.policy": "compact" } });
  await broker.produce("t", Array(2).fill({ key: "k", value: 1 }));
  await page.goto("/#/topics/t");
  await press(page, "Run now");
  await sees(page.getByRole("dialog"), /^This run compacts 1 partition/);
});

story("a number with no unit is shown with one before it is saved", async (page, broker) => {
  await broker.call("PUT /v1/topics/t");
  await page.goto("/#/topics/t");
  await page.getByLabel("Keep for").fill("30");
  await page.getByLabel("Keep up to").fill("500");
  await press(page, "Save");
  await sees(page.getByRole("dialog"), "retention.ms = 30 milliseconds (was 7 days)");
  await sees(page.getByRole("dialog"), "retention.bytes = 500B");
  await press(page, "Save");
  await sees(page, "Saved.");
  assert.equal(await page.getByLabel("Keep for").inputValue(), "30ms");
});
