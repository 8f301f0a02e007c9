// Shows a long list a page at a time.

import { h } from "./dom.js";
import { count } from "./format.js";
import { muted } from "./widgets.js";

/** @param {number} length Items in a page. @param {() => void} redraw */
export function pager(length, redraw) {
  let first = 0;
  /** @param {string} label @param {number} to @param {boolean} disabled */
  const step = (label, to, disabled) =>
    h("button", { type: "button", disabled, onclick: () => ((first = to), redraw()) }, label);
  return {
    rewind: () => ((first = 0), redraw()),
    /** @template T @param {T[]} all */
    cut(all) {
      if (first >= all.length) first = 0;
      const items = all.slice(first, first + length);
      const end = first + items.length;
      const controls =
        all.length > length &&
        h(
          "div",
          { class: "pager" },
          muted(`${count(first + 1)}–${count(end)} of ${count(all.length)}`),
          step("Previous", first - length, first === 0),
          step("Next", end, end === all.length),
        );
      return { items, controls };
    },
  };
}
