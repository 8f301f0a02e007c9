"use strict";

const assert = require("node:assert/strict");
const { press, sees, story } = require("./story.js");

const ADMIN_TOKEN = "the-admin-token-of-this-test-broker";

/** @param {import("./story.js").Page} page @param {string} token */
async function signIn(page, token) {
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
}

story(
  "a wrong token is refused, and the right one lasts until sign-out",
  async (page, broker) => {
    await broker.produce("orders", { value_text: "first" });
    await page.goto("/#/topics/orders/records");
    await signIn(page, "wrong ✗");
    await sees(page, "The broker does not know this token");
    await signIn(page, ADMIN_TOKEN);
    await sees(page, "first");
    await page.reload();
    await press(page, "Follow");
    await sees(page, "Following");
    await broker.produce("orders", { value_text: "second" });
    await sees(page, "second");
    await press(page, "Sign out");
    await page.getByLabel("Token").waitFor();
    assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  },
  ADMIN_TOKEN,
);

story(
  "a user sees what is granted, is told what is not, and is signed out when revoked",
  async (page, broker) => {
    await broker.produce("orders", { value: 1 });
    await broker.produce("wages", { value: 1 });
    const { token } = await broker.call("POST /v1/users", {
      name: "shop",
      grants: [{ allow: ["read"], topics: "orders*" }],
    });
    await page.goto("/");
    await signIn(page, token);
    await sees(page.locator(".stats"), "Topics1");
    await page.getByRole("link", { name: "orders" }).click();
    await sees(page, "Partition 0");
    await press(page, "Produce");
    await page.getByLabel("Value").fill("2");
    await press(page, "Produce");
    await sees(page.getByRole("dialog").getByRole("alert"), "write");
    await broker.call("DELETE /v1/users/shop");
    await sees(page, "Your token is no longer accepted");
  },
  ADMIN_TOKEN,
);
