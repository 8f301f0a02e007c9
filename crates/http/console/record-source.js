// Reads records: a page, the newest, or a live stream.

import { ApiError, call, path } from "./api.js";
import { events } from "./events.js";

export const PAGE_RECORDS = 50;
/** The API counts back from the end in one partition at a time, so "newest" looks at no more than these. */
export const MAX_TAILS = 24;
const RETRY_MS = 2000;
/** The errors after which a stream is opened again: no answer, and those with status 503. */
const PASSING = [
  "unreachable",
  "stopped",
  "not_ready",
  "overloaded",
  "unavailable",
  "too_many_connections",
];
/** As text, a JSON value keeps its digits. */
const FORM = { values: "text", max_bytes: "1MiB" };

/**
 * A read from `place`. A cursor is in the body, since one of many partitions is too long for a proxy's URLs.
 * @param {Topic} topic @param {string} partition "" for all. @param {Place} place @param {AbortSignal} signal
 * @returns {[method: string, url: string, options: import("./api.js").Options]}
 */
function reading({ name }, partition, { cursor, ...rest }, signal) {
  const url = path("topics", name, ...(partition ? ["partitions", partition] : []), "records");
  const options = { query: { ...FORM, ...rest }, signal };
  return cursor ? ["POST", `${url}/read`, { ...options, body: { cursor } }] : ["GET", url, options];
}

/** @param {Topic} topic @param {string} partition @param {Place} place @param {AbortSignal} signal */
export async function readPage(topic, partition, place, signal) {
  /** @type {RecordPage} */
  const { records, cursor, next_offset } = await call(
    ...reading(topic, partition, { ...place, max_records: String(PAGE_RECORDS) }, signal),
  );
  /** @type {Place} */
  const next = cursor === undefined ? { offset: String(next_offset) } : { cursor };
  return { records, next };
}

/** The last records, newest first, and where to follow from. @param {Topic} topic @param {string} partition @param {AbortSignal} signal */
export async function readNewest(topic, partition, signal) {
  // Taken first, so that a record written meanwhile is seen twice rather than never.
  const { next } = await readPage(topic, partition, { offset: "latest" }, signal);
  /** @type {Topic} */
  const { partitions } = await call("GET", path("topics", topic.name), { signal });
  const filled = partitions.filter(
    (it) =>
      it.high_water_mark > it.low_water_mark && ["", String(it.partition)].includes(partition),
  );
  const tails = await Promise.all(
    filled.slice(0, MAX_TAILS).map((it) => readTail(topic, it, signal)),
  );
  const records = tails.flat().reverse();
  if (tails.length > 1) records.sort((a, b) => Number((b.timestamp ?? 0n) - (a.timestamp ?? 0n)));
  return { records: records.slice(0, PAGE_RECORDS), next, isPartial: filled.length > MAX_TAILS };
}

/** @param {Topic} topic @param {Marks} marks @param {AbortSignal} signal */
async function readTail(topic, { partition, high_water_mark }, signal) {
  /** @type {LogRecord[]} */
  const tail = [];
  /** @type {Place} */
  let place = { last: String(PAGE_RECORDS) };
  // Large records fill a page before it reaches the end.
  for (;;) {
    const { records, next } = await readPage(topic, String(partition), place, signal);
    tail.push(...records);
    if (records.length === 0 || BigInt(next.offset) >= high_water_mark) return tail;
    place = next;
  }
}

/**
 * Streams from `place` until `signal` aborts. It rests while the tab is hidden, and resumes where it was.
 * @param {Topic} topic @param {string} partition @param {Place} place @param {AbortSignal} signal
 * @param {(records: LogRecord[]) => void} deliver @param {(error: Error) => void} onRetry
 * @param {(gap: {partition: number, reason: string}) => void} onGap
 */
export async function follow(topic, partition, place, signal, deliver, onRetry, onGap) {
  /** @type {Record<string, string>} */
  const headers = {};
  /** A topic of many partitions repeats what came after its last id. @type {Map<number, bigint>} */
  const highest = new Map();
  const isNew = (/** @type {LogRecord} */ { partition, offset }) =>
    offset > (highest.get(partition) ?? -1n) && highest.set(partition, offset);
  while (!signal.aborted) {
    const attempt = new AbortController();
    const either = AbortSignal.any([signal, attempt.signal]);
    document.addEventListener("visibilitychange", () => attempt.abort(), { signal: either });
    try {
      const [method, url, options] = reading(topic, partition, place, either);
      for await (const batch of document.hidden
        ? []
        : events(method, url, { ...options, headers })) {
        const id = batch.findLast((event) => event.id)?.id;
        if (id && partition) headers["Last-Event-ID"] = id;
        else if (id) place = { cursor: id };
        const dataOf = (/** @type {string} */ type) =>
          batch.filter((event) => event.type === type).map((event) => event.data);
        deliver(dataOf("message").filter(isNew));
        dataOf("gap").forEach(onGap);
      }
    } catch (error) {
      if (error instanceof ApiError && !PASSING.includes(error.code)) throw error;
      if (!either.aborted) onRetry(new Error("The stream broke. Trying again."));
    }
    if (!either.aborted) await new Promise((resume) => setTimeout(resume, RETRY_MS));
    attempt.abort();
  }
}
