// The form that writes one record.

import { ApiError, call, path } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { isJson } from "./format.js";
import { checkTopic } from "./gone.js";
import { field, input, select } from "./widgets.js";

/** How long the broker is sure to remember an idempotency key. */
const KEY_LIFE_MS = 10 * 60_000;
/** The key of each request that may have been stored, so that it is stored once however it is sent again. @type {Map<string, {key: string, since: number}>} */
const inDoubt = new Map();

/** @param {Topic} topic @param {() => void} done */
export function produce(topic, done) {
  const value = h("textarea", { rows: "6", spellcheck: "false", placeholder: '{"total": 12.50}' });
  const form = select({ value: "JSON", value_text: "Text", value_base64: "Base64" });
  const key = input({ placeholder: "None" });
  const partition = input({ type: "number", min: "0", placeholder: "Automatic" });
  const headers = h("textarea", { rows: "2", spellcheck: "false", placeholder: "trace: a1" });
  ask({
    title: `Produce to ${topic.name}`,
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
    ifInDoubt:
      "The record may have been stored. Produce it again unchanged, and it is stored once.",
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
      await checkTopic(topic);
      const placed = await storeOnce(topic, query, body);
      done();
      return `Stored at offset ${placed.offset} of partition ${placed.partition}.`;
    },
  });
}

/** @param {Topic} topic @param {Record<string, string> | undefined} query @param {string} body */
async function storeOnce({ name, id }, query, body) {
  const request = JSON.stringify([id, query, body]);
  // Not randomUUID, which a page on plain HTTP lacks.
  const fresh = { key: crypto.getRandomValues(new Uint32Array(4)).join("-"), since: Date.now() };
  const attempt = inDoubt.get(request) ?? fresh;
  if (Date.now() - attempt.since > KEY_LIFE_MS) {
    inDoubt.delete(request);
    throw new Error(
      "An earlier try may have been stored, too long ago for the broker to tell. Look at the records before you produce this again.",
    );
  }
  inDoubt.set(request, attempt);
  try {
    const options = { query, body, headers: { "Idempotency-Key": attempt.key } };
    const { offsets } = await call("POST", path("topics", name, "records"), options);
    inDoubt.delete(request);
    return offsets[0];
  } catch (error) {
    // A refusal settles only the try that it answers.
    if (attempt === fresh && error instanceof ApiError && !error.isInDoubt) inDoubt.delete(request);
    throw error;
  }
}

/** @param {string} line */
function header(line) {
  const colon = line.indexOf(":");
  if (colon < 0) throw new Error(`The header "${line}" has no colon. Write it as name: value.`);
  return { key: line.slice(0, colon).trim(), value: line.slice(colon + 1).trim() };
}
