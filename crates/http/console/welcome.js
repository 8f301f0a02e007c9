// What an empty broker shows: commands to try.

import { path, token } from "./api.js";
import { h } from "./dom.js";
import { button, muted, toast } from "./widgets.js";

/** @param {boolean} isEmpty */
export function welcome(isEmpty) {
  const curl = `curl ${token.get() ? '-H "Authorization: Bearer $LOWWATER_TOKEN" ' : ""}`;
  const to = (/** @type {string[]} */ ...parts) => curl + new URL(path(...parts), location.href);
  const steps = {
    "Write a record. The topic is made on the way.": `${to("topics", "orders", "records")} -d '{"key":"ann","value":{"total":12.50}}'`,
    "Read it back.": to("topics", "orders", "records"),
    "Read as a group. The broker keeps what the group has not read.": `${to("groups", "billing", "poll")} -d '{"topics":["orders"]}'`,
  };
  return h(
    "section",
    { class: "card padded stack" },
    h(
      "div",
      {},
      h("h2", {}, isEmpty ? "No topics yet" : "Next steps"),
      muted("Try these in a terminal. This page follows along."),
    ),
    h(
      "ol",
      { class: "steps" },
      Object.entries(steps).map(([words, command]) =>
        h(
          "li",
          {},
          words,
          h(
            "div",
            { class: "command" },
            h("code", {}, command),
            button("Copy", () => copy(command), "quiet"),
          ),
        ),
      ),
    ),
  );
}

/** @param {string} command */
async function copy(command) {
  try {
    await navigator.clipboard.writeText(command);
    toast("Copied.");
  } catch {
    toast("The browser does not allow copying here. Select the command instead.");
  }
}
