// The console says what happened, and does nothing that was not asked for.
"use strict";

const assert = require("node:assert/strict");
const { press, sees, story } = require("./story.js");

/** @param {import("./story.js").Page} page */
const dialogError = (page) => page.getByRole("dialog").getByRole("alert");

/** Has the broker carry out the next produce, and tells the page that it failed. @param {import("./story.js").Page} page */
const loseNextAnswer = (page) =>
  page.route(
    "**/v1/topics/t/records",
    async (route) => {
      await route.fetch();
      await route.fulfill({ status: 503, json: { code: "unavailable", detail: "try again" } });
    },
    { times: 1 },
  );

/** @param {import("./story.js").Page} page @param {string} value */
async function produce(page, value) {
  await press(page, "Produce");
  await page.getByLabel("Value").fill(value);
  await press(page, "Produce");
}

story(
  "a record whose answer was lost is stored once, however it is sent again",
  async (page, broker) => {
    await broker.call("PUT /v1/topics/t");
    await page.clock.install();
    await page.goto("/#/topics/t");
    await loseNextAnswer(page);
    await produce(page, "1");
    await sees(dialogError(page), "may have been stored");
    await press(page, "Produce");
    await sees(page, "Stored at offset 0");

    await loseNextAnswer(page);
    await produce(page, "1");
    await sees(dialogError(page), "may have been stored");
    await press(page, "Cancel");
    await produce(page, "1");
    await sees(page, "Stored at offset 1");

    await loseNextAnswer(page);
    await produce(page, "2");
    await sees(dialogError(page), "may have been stored");
    await page.clock.setSystemTime(Date.now() + 3600_000);
    await press(page, "Produce");
    await sees(dialogError(page), "too long ago");
    assert.equal((await broker.call("GET /v1/topics/t/records")).records.length, 3);
  },
);

story("a request that has been sent cannot be cancelled", async (page, broker) => {
  await broker.produce("t", { value: 1 });
  await broker.commit("g", "t", 0);
  await page.goto("/#/groups/g");
  /** @type {Promise<import("playwright-core").Route>} */
  const held = new Promise((hold) =>
    page.route("**/v1/groups/*", (route) =>
      route.request().method() === "DELETE" ? hold(route) : route.fallback(),
    ),
  );
  await press(page, "Delete group");
  await press(page, "Delete group");
  const request = await held;
  assert.ok(await page.getByRole("button", { name: "Cancel" }).isDisabled());
  for (let times = 0; times < 3; times++) await page.keyboard.press("Escape");
  assert.ok(await page.getByRole("dialog").isVisible());
  await request.continue();
  await sees(page, "Group g is deleted.");
});

story("every view says when its figures are old", async (page, broker) => {
  await broker.produce("t", { value: 1 });
  await broker.commit("g", "t", 0);
  await page.clock.install();
  const views = {
    topics: "td",
    "topics/t": ".bar",
    "topics/t/records": ".record",
    groups: "td",
    "groups/g": "td",
    cluster: ".empty",
  };
  const banner = page.getByText("These figures are old");
  for (const [view, part] of Object.entries(views)) {
    await page.goto(`/#/${view}`);
    await page.reload();
    await page.locator(part).first().waitFor();
    broker.signal("SIGSTOP");
    await page.clock.runFor(6000);
    await banner.waitFor();
    broker.signal("SIGCONT");
    await banner.waitFor({ state: "hidden" });
  }
});

story("a topic that is gone is not made again from its page", async (page, broker) => {
  await broker.call("PUT /v1/topics/t");
  await page.goto("/#/topics/t");
  await press(page, "Produce");
  await page.getByLabel("Value").fill("1");
  await broker.call("DELETE /v1/topics/t");
  await press(page, "Produce");
  await sees(dialogError(page), "Topic t is gone");
  assert.deepEqual(await broker.call("GET /v1/topics"), { topics: [] });
  await press(page, "Cancel");
  await sees(page, "This topic is gone");
  assert.equal(await page.locator("main").getByRole("button").count(), 0);

  await broker.call("PUT /v1/topics/t");
  await page.getByRole("link", { name: "Settings" }).click();
  await press(page, "Delete topic");
  await broker.call("DELETE /v1/topics/t");
  await broker.call("PUT /v1/topics/t");
  await page.keyboard.type("t\n");
  await sees(dialogError(page), "deleted and made again");
  await broker.call("GET /v1/topics/t");
});

story("a group that is gone is not made again from its page", async (page, broker) => {
  await broker.produce("t", { value: 1 });
  await broker.commit("g", "t", 0);
  await page.goto("/#/groups/g");
  await sees(page.locator(".stats"), "Lag1");
  await press(page, "Move");
  await broker.call("DELETE /v1/groups/g");
  await press(page, "Move group");
  await sees(dialogError(page), "Group g is gone");
  assert.deepEqual(await broker.call("GET /v1/groups"), { groups: [] });
  await press(page, "Cancel");
  await sees(page, "This group is gone");
  assert.equal(await page.locator("main").getByRole("button").count(), 0);
});

story("a topic that exists is not announced as new", async (page, broker) => {
  await broker.produce("t", { value: 1 });
  await page.goto("/");
  await press(page, "New topic");
  await page.keyboard.type("t\n");
  await sees(dialogError(page), "Topic t exists already");
});
