// Numbers, times and stored bytes as people read them.

const GROUPED = new Intl.NumberFormat("en-US");
const COMPACT = new Intl.NumberFormat("en-US", { notation: "compact", maximumFractionDigits: 1 });
/** @type {[string, bigint][]} */
const TIME_UNITS = [
  ["d", 86400000n],
  ["h", 3600000n],
  ["m", 60000n],
  ["s", 1000n],
  ["ms", 1n],
];
const TIME_NOUNS = new Map(
  Object.entries({ d: "day", h: "hour", m: "minute", s: "second", ms: "millisecond" }),
);
/** @type {[string, bigint][]} */
const SIZE_UNITS = [
  ["TiB", 1n << 40n],
  ["GiB", 1n << 30n],
  ["MiB", 1n << 20n],
  ["KiB", 1n << 10n],
  ["B", 1n],
];

export const count = (/** @type {number | bigint} */ value) => GROUPED.format(value);
export const rate = (/** @type {number} */ value) =>
  `${COMPACT.format(value < 10 ? value : Math.round(value))}/s`;

/** @param {number | bigint} value @param {string} noun */
export const plural = (value, noun) => `${count(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;
/** @template T @param {T[]} items @param {(item: T) => bigint} of */
export const total = (items, of) => items.reduce((sum, item) => sum + of(item), 0n);

/** @param {number | bigint} bytes */
export function size(bytes) {
  const [unit, scale] = SIZE_UNITS.find(([, scale]) => bytes >= scale) ?? ["B", 1n];
  return `${Number((Number(bytes) / Number(scale)).toFixed(1))}\u00a0${unit}`;
}

/** Local time to the millisecond, or the bare number if no calendar reaches it. @param {number | bigint | null} millis */
export function time(millis) {
  if (millis === null) return "none";
  const local = new Date(Number(millis) - new Date(Number(millis)).getTimezoneOffset() * 60000);
  return Number.isNaN(local.getTime())
    ? String(millis)
    : local.toISOString().slice(0, -1).replace("T", " ");
}

/** A setting in the largest unit that is exact, so that it can be sent back. @param {string} name @param {string} value */
export function setting(name, value) {
  const units = name.endsWith(".ms") ? TIME_UNITS : name.endsWith(".bytes") ? SIZE_UNITS : [];
  const unit = /^[1-9]\d*$/.test(value) && units.find(([, scale]) => BigInt(value) % scale === 0n);
  return unit ? `${BigInt(value) / unit[1]}${unit[0]}` : value;
}

/** As `setting`, with a unit of time in words, since 30m and 30ms look alike. @param {string} name @param {string} value */
export function spelledSetting(name, value) {
  const short = setting(name, value);
  const [, amount, unit] = /^(\d+)([a-z]+)$/.exec(short) ?? [];
  const noun = name.endsWith(".ms") && TIME_NOUNS.get(unit);
  return noun ? plural(BigInt(amount), noun) : short;
}

/** Spells out the characters that are invisible or would reorder their neighbours. @param {string} text */
export function visible(text) {
  const spell = (/** @type {string} */ it) =>
    `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(/[^\P{Cc}\n\t]|[\p{Bidi_Control}\ufeff]/gu, spell);
}

/** @param {string} base64 */
export const hex = (base64) =>
  Array.from(atob(base64), (byte) => byte.charCodeAt(0).toString(16).padStart(2, "0")).join(" ");

/** @param {string} text */
export function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Indents JSON token by token, so that digits, escapes and key order stay as stored. @param {string} json */
export function indent(json) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, 32))}`;
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") return (depth++, token + line());
    if (token === "}" || token === "]") return (depth--, line() + token);
    if (token === ",") return token + line();
    return token === ":" ? ": " : token.trim();
  });
}
