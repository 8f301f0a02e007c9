"use strict";

const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const { SOURCES } = require("./browser.js");
const { press, sees, setHidden, story } = require("./story.js");

story("every file is built in, under a strict policy", async (_, broker) => {
  for (const name of fs.readdirSync(SOURCES).filter((name) => !name.endsWith(".d.ts"))) {
    const response = await fetch(broker.url + (name === "index.html" ? "/" : `/console/${name}`));
    assert.equal(
      await response.text(),
      fs.readFileSync(path.join(SOURCES, name), "utf8"),
      `${name} differs; build again`,
    );
    assert.match(
      String(response.headers.get("content-security-policy")),
      /^default-src 'none'; script-src 'self';/,
    );
  }
  assert.equal((await fetch(`${broker.url}/console/missing.js`)).status, 404);
});

story(
  "an empty broker shows commands that work, and then the topic and its throughput",
  async (page, broker) => {
    await page.goto("/");
    await sees(page, "No topics yet");
    for (const command of await page.locator(".command code").allTextContents()) {
      const [, url, body] = /^curl (\S+)(?: -d '(.*)')?$/.exec(command) ?? [];
      await broker.call(`${body ? "POST" : "GET"} ${url.replace(broker.url, "")}`, body);
    }
    await sees(page.getByRole("row"), "orders");
    await sees(page, "Next steps");
    await broker.produce("orders", { value: 2 });
    await page.locator("td .spark .on").waitFor({ state: "attached" });
  },
);

story(
  "a topic is made by keyboard alone, and deleted only once its name is typed",
  async (page, broker) => {
    await broker.produce("other", { value: 1 });
    await page.goto("/");
    await sees(page, "other");
    await page.keyboard.press("/");
    await page.keyboard.type("zz");
    await sees(page, "No topic matches");
    await page.keyboard.press("Tab");
    await page.keyboard.press("Enter");
    await page.keyboard.type("bad name\n");
    await sees(page.getByRole("dialog").getByRole("alert"), "bad name");
    await page.keyboard.press("Control+A");
    await page.keyboard.type("jobs\n");
    await sees(page, "Partition 0");

    await page.getByRole("link", { name: "Settings" }).press("Enter");
    await press(page, "Delete topic");
    await page.keyboard.type("job\n");
    await sees(page, "That is not the topic’s name");
    await broker.call("GET /v1/topics/jobs");
    await page.keyboard.type("s\n");
    await sees(page, "Topic jobs is deleted");
    assert.equal((await broker.call("GET /v1/topics")).topics.length, 1);
  },
);

story(
  "a group shows its lag, is named as text, and moves or goes only when confirmed",
  async (page, broker) => {
    const name = "<img src=x onerror=alert(1)> a/b#%";
    await broker.produce("t", [{ value: 1 }, { value: 2 }, { value: 3 }]);
    await broker.commit(name, "t", 1);
    await page.goto("/#/topics/t");
    await page.getByRole("link", { name }).click();
    await sees(page.locator(".stats"), "Lag2");
    await press(page, "Delete group");
    await page.keyboard.press("Enter");
    await press(page, "Move");
    await page.getByLabel("To", { exact: true }).selectOption("latest");
    await press(page, "Move group");
    await sees(page.locator(".stats"), "Lag0");
    await page.goto("/#/groups");
    await page.getByRole("link", { name }).click();
    assert.equal(await page.locator("main img").count(), 0);
    await press(page, "Delete group");
    await press(page, "Delete group");
    await sees(page, "No groups yet");
  },
);

story("a thousand topics or partitions are shown a page at a time", async (page, broker) => {
  await broker.call("PUT /v1/topics/wide", { partitions: 1000 });
  const wide = await broker.call("GET /v1/topics/wide");
  const topics = Array.from({ length: 1000 }, (_, at) => ({
    ...wide,
    id: `${at}`,
    name: `t${at}`,
    partitions: wide.partitions.slice(0, 3),
  }));
  await page.route("**/v1/topics", (route) => route.fulfill({ json: { topics } }));
  await page.goto("/");
  await sees(page, "1–50 of 1,000");
  await page.getByLabel("Filter topics").fill("t999");
  assert.deepEqual(await page.locator("td a").allTextContents(), ["t999"]);
  await page.goto("/#/topics/wide");
  await press(page, "Next");
  await sees(page, "Partition 31");
  assert.equal(await page.locator(".bar").count(), 16);
});

story(
  "a refresh keeps the focus, a hidden tab asks nothing, and a dead broker is reported",
  async (page, broker) => {
    await broker.produce("t", { value: 1 });
    await page.clock.install();
    await page.goto("/");
    await page.getByRole("link", { name: "t", exact: true }).focus();
    await setHidden(page, true);
    const asked = await page.evaluateHandle(() => {
      const [calls, real] = [{ count: 0 }, fetch];
      window.fetch = (...request) => (calls.count++, real(...request));
      return calls;
    });
    await broker.produce("u", { value: 1 });
    await page.clock.runFor(60_000);
    assert.deepEqual(await asked.jsonValue(), { count: 0 });
    await setHidden(page, false);
    await sees(page.locator(".stats"), "Topics2");
    assert.equal(await page.locator(":focus").textContent(), "t");
    await broker.stop();
    await page.clock.runFor(2000);
    await sees(page, "the broker does not answer");
  },
);

story("every view fits a narrow screen, and the theme is remembered", async (page, broker) => {
  const name = "long".repeat(30);
  await broker.produce(name, { value: name });
  await broker.commit(name, name, 0);
  await page.setViewportSize({ width: 360, height: 700 });
  const views = {
    topics: "td",
    [`topics/${name}`]: ".bar",
    [`topics/${name}/records`]: ".record",
    [`topics/${name}/settings`]: "td code",
    groups: ".meter",
  };
  for (const [view, part] of Object.entries(views)) {
    await page.goto(`/#/${view}`);
    await page.locator(part).first().waitFor({ state: "attached" });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, view);
  }
  await press(page, "Switch between light and dark");
  await page.reload();
  assert.equal(await page.evaluate(() => getComputedStyle(document.body).colorScheme), "dark");
});

story("no name in an address can send a request to another route", async (page, broker) => {
  await broker.produce("t", { value: 1 });
  /** What a proxy would route by. @type {string[]} */
  const paths = [];
  page.on("request", (request) => paths.push(new URL(request.url()).pathname));
  for (const name of ["..", "../topics/t"]) {
    await broker.commit(name, "t", 0);
    await page.goto(`/#/groups/${encodeURIComponent(name)}`);
    await sees(page.locator(".stats"), "Lag1");
    await press(page, "Delete group");
    await press(page, "Delete group");
    await sees(page, "No groups yet");
  }
  await page.goto("/#/topics/..%2Fgroups%2Fg");
  await sees(page.getByRole("alert"), "no topic can be called");
  assert.deepEqual(
    paths.filter((it) => it.includes("%2F")),
    [],
  );
});
