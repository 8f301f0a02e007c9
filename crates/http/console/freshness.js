// Says when the figures on the page are old. Every view's polls report here.

import { fixture, patch } from "./dom.js";
import { time } from "./format.js";

/** When each poll that is late or failing last succeeded; null if it never has. @type {Map<object, number | null>} */
const overdue = new Map();

/** @param {object} poll @param {number | null} lastSuccess */
export function markOld(poll, lastSuccess) {
  overdue.set(poll, lastSuccess);
  draw();
}

/** @param {object} poll */
export function markFresh(poll) {
  if (overdue.delete(poll)) draw();
}

function draw() {
  const times = [...overdue.values()].filter((it) => it !== null);
  const oldest = times.length > 0 && time(Math.min(...times)).replace(/\.\d+$/, "");
  fixture("main").classList.toggle("old", Boolean(oldest));
  patch(
    fixture("#freshness"),
    oldest
      ? `These figures are old: the broker last gave them at ${oldest}.`
      : overdue.size > 0 && "The broker has not answered yet.",
  );
}
