// The retention settings as a form, which knows what was changed in it.

import { h } from "./dom.js";
import { setting } from "./format.js";
import { button, field, input, notice, select } from "./widgets.js";

/** @type {[name: string, label: string, choices?: Record<string, string>][]} */
const FIELDS = [
  ["retention.ms", "Keep for"],
  ["retention.bytes", "Keep up to"],
  [
    "retention.consumers",
    "Groups",
    { protect: "Hold unread", drain: "Drain once read", ignore: "Hold nothing" },
  ],
  ["retention.consumer.idle.ms", "A hold lapses after"],
  ["retention.max.ms", "Hard cap on age"],
  ["retention.max.bytes", "Hard cap on size"],
  ["retention.max.action", "At the size cap", { drop: "Drop oldest", reject: "Reject writes" }],
  ["cleanup.policy", "Cleanup", { delete: "Delete", compact: "Compact", "compact,delete": "Both" }],
];

/** @param {() => void} onEdit @param {() => void} onSave */
export function retentionForm(onEdit, onSave) {
  const fields = FIELDS.map(([name, label, choices]) => ({
    name,
    label,
    saved: "",
    control: choices ? select(choices) : input({ placeholder: "Default" }),
  }));
  const edited = () => fields.filter((it) => it.control.value.trim() !== it.saved);
  const discard = button("Discard", () => (reset(), onEdit()));
  const save = h("button", { class: "filled" }, "Save");
  const failure = notice();
  function mark() {
    fields.forEach((it) => it.control.classList.toggle("edited", edited().includes(it)));
    save.disabled = discard.disabled = edited().length === 0;
  }
  function reset() {
    fields.forEach((it) => (it.control.value = it.saved));
    mark();
  }
  const onsubmit = (/** @type {Event} */ event) => (event.preventDefault(), onSave());
  const element = h(
    "form",
    {
      class: "card padded stack policy-form",
      "aria-label": "Policy",
      oninput: () => (mark(), onEdit()),
      onsubmit,
    },
    h(
      "div",
      {},
      h("h2", {}, "Policy"),
      h(
        "small",
        {},
        "Edits show on the bars before you save. Write 7d or 512MiB; -1 is no limit. Sizes are per partition.",
      ),
    ),
    h(
      "div",
      { class: "rows" },
      fields.map((it) => field(it.label, it.control, it.name)),
    ),
    failure.element,
    h("div", { class: "actions" }, discard, save),
  );
  return {
    element,
    failure,
    /** An emptied field goes back to its default. @returns {Changes} */
    changes: () =>
      Object.fromEntries(edited().map((it) => [it.name, it.control.value.trim() || null])),
    /** Takes the saved settings, and leaves edits as they are. @param {Config} config */
    load(config) {
      const busy = edited();
      for (const it of fields) {
        it.saved = setting(it.name, config[it.name]);
        if (!busy.includes(it) && it.control.value !== it.saved) it.control.value = it.saved;
      }
      mark();
    },
    /** Makes the form say just what `config` says. @param {Config} config */
    adopt(config) {
      this.load(config);
      reset();
    },
  };
}
