// One record: a line that opens to show all of it.

import { h } from "./dom.js";
import { hex, indent, isJson, plural, time, visible } from "./format.js";
import { badge, muted } from "./widgets.js";

const LINE_CHARACTERS = 240;

/** @param {string | null | undefined} text @param {string | undefined} base64 @param {string} absent @param {number} [limit] */
function bytes(text, base64, absent, limit = Infinity) {
  if (base64 !== undefined) return [badge("hex"), hex(base64.slice(0, limit))];
  if (typeof text !== "string") return muted(absent);
  return text ? visible(text.slice(0, limit)) : muted("empty");
}

export const recordTitles = () =>
  h(
    "div",
    { class: "record-line titles" },
    ["Partition", "Offset", "Time", "Key", "Value"].map((title) => h("span", {}, title)),
  );

/** @param {LogRecord} record */
export function recordRow(record) {
  const cells = [
    muted(String(record.partition)),
    String(record.offset),
    muted(time(record.timestamp)),
    bytes(record.key, record.key_base64, "none", LINE_CHARACTERS),
    bytes(record.value_text, record.value_base64, "tombstone", LINE_CHARACTERS),
  ];
  const line = h(
    "summary",
    { class: "record-line" },
    cells.map((cell) => h("span", {}, cell)),
  );
  /** @type {HTMLDetailsElement} */
  const row = h(
    "details",
    { class: "record", ontoggle: () => row.children.length === 1 && row.append(whole(record)) },
    line,
  );
  return row;
}

/** @param {LogRecord} record */
function whole({ key, key_base64, value_text: text, value_base64: base64, headers, timestamp }) {
  const length = base64 === undefined ? new TextEncoder().encode(text).length : atob(base64).length;
  const parts = {
    Key: bytes(key, key_base64, "none"),
    Value: bytes(text && isJson(text) ? indent(text) : text, base64, "tombstone"),
    Base64: base64,
    Headers:
      headers.length > 0 &&
      headers.map((it) =>
        h(
          "div",
          {},
          bytes(it.key, it.key_base64, ""),
          ": ",
          bytes(it.value, it.value_base64, "null"),
        ),
      ),
    Timestamp: timestamp !== null && String(timestamp),
    Size: plural(length, "byte"),
  };
  return h(
    "dl",
    {},
    Object.entries(parts).map(
      ([label, value]) => value && [h("dt", {}, label), h("dd", {}, value)],
    ),
  );
}
