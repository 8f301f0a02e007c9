// The form that writes one record.

import { call, path } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { isJson } from "./format.js";
import { field, input, select } from "./widgets.js";

/** @param {string} topic @param {() => void} done */
export function produce(topic, done) {
  const value = h("textarea", { rows: "6", spellcheck: "false", placeholder: '{"total": 12.50}' });
  const form = select({ value: "JSON", value_text: "Text", value_base64: "Base64" });
  const key = input({ placeholder: "None" });
  const partition = input({ type: "number", min: "0", placeholder: "Automatic" });
  const headers = h("textarea", { rows: "2", spellcheck: "false", placeholder: "trace: a1" });
  ask({
    title: `Produce to ${topic}`,
    body: [
      field("Value", value, "JSON null is a tombstone."),
      h(
        "div",
        { class: "fields" },
        field("Format", form),
        field("Key", key),
        field("Partition", partition),
      ),
      field("Headers", headers, "One name: value on each line."),
    ],
    action: "Produce",
    async submit() {
      if (form.value === "value" && !isJson(value.value))
        throw new Error("The value is not JSON. Correct it, or choose the format Text.");
      // Spliced in as typed: parsing it would turn 12.50 into 12.5.
      const spelled = form.value === "value" ? value.value : JSON.stringify(value.value);
      const pairs = headers.value
        .split("\n")
        .filter((line) => line.trim())
        .map(header);
      const body = `{"key":${JSON.stringify(key.value || null)},"headers":${JSON.stringify(pairs)},"${form.value}":${spelled}}`;
      const query = partition.value ? { partition: partition.value } : undefined;
      const {
        offsets: [placed],
      } = await call("POST", path("topics", topic, "records"), { query, body });
      done();
      return `Stored at offset ${placed.offset} of partition ${placed.partition}.`;
    },
  });
}

/** @param {string} line */
function header(line) {
  const colon = line.indexOf(":");
  if (colon < 0) throw new Error(`The header "${line}" has no colon. Write it as name: value.`);
  return { key: line.slice(0, colon).trim(), value: line.slice(colon + 1).trim() };
}
