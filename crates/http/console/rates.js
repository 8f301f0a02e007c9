// Throughput, from how the high-water marks move between looks.

import { h } from "./dom.js";
import { rate, total } from "./format.js";

const SAMPLES = 30;
/** @type {Map<string, {at: number, written: bigint, rates: number[]}>} By topic id. */
const histories = new Map();

/** @param {Topic} topic */
export function observe({ id, partitions }) {
  const [at, written, last] = [
    performance.now(),
    total(partitions, (it) => it.high_water_mark),
    histories.get(id),
  ];
  if (last && at - last.at < 1000) return;
  const rates = last
    ? [...last.rates, (Number(written - last.written) * 1000) / (at - last.at)]
    : [];
  histories.set(id, { at, written, rates: rates.slice(-SAMPLES) });
}

/** Offsets a second in all of `topics`, after a chart of the last minute. @param {Topic[]} topics */
export function throughput(topics) {
  const series = topics.map((topic) => histories.get(topic.id)?.rates ?? []);
  const sums = Array.from({ length: SAMPLES }, (_, at) =>
    series.reduce((sum, it) => sum + (it.at(at - SAMPLES) ?? 0), 0),
  );
  const peak = Math.max(1, ...sums);
  const bars = sums.map((sum) =>
    h("i", { class: sum > 0 && "on", style: `height: ${(100 * sum) / peak}%` }),
  );
  return h(
    "span",
    { class: "rate" },
    h("span", { class: "spark", "aria-hidden": "true" }, bars),
    h("span", {}, series.some((it) => it.length > 0) ? rate(sums[SAMPLES - 1]) : "…"),
  );
}
