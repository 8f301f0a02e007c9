// The tab that lists and changes a topic's settings, and deletes it.

import { call, path } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { setting, visible } from "./format.js";
import { checkTopic } from "./gone.js";
import { confirmChanges } from "./retention.js";
import { badge, button, field, href, input, muted, table } from "./widgets.js";

/** @param {import("./topic.js").Context} context */
export function settingsTab(context) {
  const list = h("div");
  context.onRefreshed = () =>
    patch(
      list,
      table(
        ["Setting", "Value", "#"],
        Object.entries(context.topic.config).map(([name, value]) => [
          h("code", {}, name),
          [
            h("code", {}, visible(setting(name, value))),
            name in context.topic.overrides && badge("set here", "info"),
          ],
          h(
            "button",
            { class: "quiet", "aria-label": `Edit ${name}`, onclick: () => edit(context, name) },
            "Edit",
          ),
        ]),
      ),
    );
  const danger = h(
    "section",
    { class: "card padded stack" },
    h("h2", {}, "Delete this topic"),
    muted("Its records go, and so do every group’s offsets on it."),
    button("Delete topic", () => remove(context.topic), "danger"),
  );
  return h("div", { class: "split" }, list, danger);
}

/** @param {import("./topic.js").Context} context @param {string} name */
function edit(context, name) {
  const value = input({ value: setting(name, context.topic.config[name]) });
  ask({
    title: `Edit ${name}`,
    body: field("Value", value, "Leave it empty for the default."),
    action: "Review",
    ifInDoubt: "",
    submit: () =>
      confirmChanges(context, { [name]: value.value.trim() || null }, () => {}).then(() => ""),
  });
}

/** @param {Topic} topic */
function remove(topic) {
  const { name } = topic;
  const typed = input({ required: true });
  ask({
    title: `Delete ${name}?`,
    body: [
      h("p", {}, "All of its records are deleted, read or not. This cannot be undone."),
      field("Type the topic’s name to confirm", typed),
    ],
    action: "Delete topic",
    destroys: true,
    async submit() {
      if (typed.value !== name)
        throw new Error(`That is not the topic’s name. Type ${name} to delete it.`);
      await checkTopic(topic);
      await call("DELETE", path("topics", name));
      location.hash = href("topics");
      return `Topic ${name} is deleted.`;
    },
  });
}
