// The small parts that views share.

import { fixture, h, patch } from "./dom.js";
import { visible } from "./format.js";

/** The address of a view. @param {string[]} parts */
export const href = (...parts) => `#/${parts.map(encodeURIComponent).join("/")}`;
/** @param {"topics" | "groups"} section @param {string} name */
export const link = (section, name) =>
  h("a", { class: "name", href: href(section, name) }, visible(name));
/** @param {string} label @param {() => unknown} onclick @param {string} [kind] */
export const button = (label, onclick, kind) =>
  h("button", { type: "button", class: kind, onclick }, label);
/** @param {string} text @param {string} [tone] */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);
/** @param {Child[]} children */
export const muted = (...children) => h("span", { class: "muted" }, children);
/** @param {Child[]} children */
export const empty = (...children) => h("p", { class: "empty" }, children);

/** Sentences about what would be lost. @param {(string | false)[]} sentences */
export const warnings = (sentences) =>
  sentences.some(Boolean) &&
  h(
    "div",
    {},
    sentences.map((it) => it && h("p", { class: "loss" }, it)),
  );

/** @param {string} label @param {HTMLElement} control @param {string} [hint] */
export function field(label, control, hint) {
  control.setAttribute("aria-label", label);
  if (hint) control.setAttribute("aria-description", hint);
  return h(
    "label",
    { class: "field" },
    h("span", {}, label),
    control,
    hint && h("small", {}, hint),
  );
}

/** @param {Record<string, string | boolean>} [attributes] */
export const input = (attributes) =>
  h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });
/** @param {Record<string, string>} labels By value. */
export const select = (labels) =>
  h(
    "select",
    {},
    Object.entries(labels).map(([value, label]) => h("option", { value }, label)),
  );

/** @param {string} title @param {Child} actions @param {"Topics" | "Groups"} [parent] */
export function heading(title, actions, parent) {
  document.title = `${title} · lowwater`;
  const crumb = parent && [h("a", { href: href(parent.toLowerCase()) }, parent), muted("/")];
  return h(
    "div",
    { class: "heading" },
    h("div", { class: "title" }, crumb, h("h1", {}, visible(title))),
    h("div", { class: "actions" }, actions),
  );
}

/** @param {Record<string, Child>} figures By label. */
export function stats(figures) {
  return h(
    "dl",
    { class: "stats" },
    Object.entries(figures).map(([label, value]) =>
      h("div", {}, h("dt", {}, label), h("dd", {}, value)),
    ),
  );
}

/**
 * @param {string[]} titles "#" before one aligns its column as numbers.
 * @param {Child[][]} rows
 * @param {number[]} [minor] The columns that a narrow screen leaves out.
 */
export function table(titles, rows, minor = []) {
  const kinds = titles.map(
    (title, at) => `${title.startsWith("#") ? "number" : ""} ${minor.includes(at) ? "minor" : ""}`,
  );
  const head = h(
    "tr",
    {},
    titles.map((title, at) => h("th", { class: kinds[at], scope: "col" }, title.replace("#", ""))),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell, at) => h("td", { class: kinds[at] }, cell)),
    ),
  );
  return h(
    "div",
    { class: "card scrolls" },
    h("table", {}, h("thead", {}, head), h("tbody", {}, body)),
  );
}

/** A place for an error; null clears it. */
export function notice() {
  const element = h("div", { class: "notice", role: "alert" });
  return {
    element,
    show: (/** @type {unknown} */ error) =>
      patch(element, error instanceof Error && visible(error.message)),
  };
}

let toastTimer = 0;
/** @param {string} text */
export function toast(text) {
  patch(fixture("#toast"), visible(text));
  clearTimeout(toastTimer);
  toastTimer = window.setTimeout(() => patch(fixture("#toast")), 5000);
}
