// Modal forms and confirmations. A failure stays in the dialog, with what was typed.

import { h } from "./dom.js";
import { visible } from "./format.js";
import { button, notice, toast } from "./widgets.js";

/**
 * @param {object} form
 * @param {string} form.title
 * @param {Child} form.body
 * @param {string} form.action The label of the button that goes ahead.
 * @param {boolean} [form.destroys] Colours that button. Cancel comes before it, and so has the focus.
 * @param {() => Promise<string>} form.submit Gives the words that announce success.
 */
export function ask({ title, body, action, destroys, submit }) {
  const failure = notice();
  const go = h("button", { class: destroys ? "danger filled" : "filled" }, action);
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (go.ariaDisabled) return;
    go.ariaDisabled = "true";
    try {
      toast(await submit());
      dialog.close();
    } catch (error) {
      failure.show(error);
    }
    go.ariaDisabled = null;
  }
  const actions = h(
    "div",
    { class: "actions" },
    button("Cancel", () => dialog.close()),
    go,
  );
  /** @type {HTMLDialogElement} */
  const dialog = h(
    "dialog",
    { "aria-label": title, onclose: () => dialog.remove() },
    h(
      "form",
      { class: "stack", onsubmit },
      h("h2", {}, visible(title)),
      body,
      failure.element,
      actions,
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
}
