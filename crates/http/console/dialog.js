// Modal forms and confirmations. A failure stays in the dialog, with what was typed.

import { ApiError } from "./api.js";
import { h } from "./dom.js";
import { visible } from "./format.js";
import { button, notice, toast } from "./widgets.js";

/**
 * @param {object} form
 * @param {string} form.title
 * @param {Child} form.body
 * @param {string} form.action The label of the button that goes ahead.
 * @param {boolean} [form.destroys] Colours that button. Cancel comes before it, and so has the focus.
 * @param {string} [form.ifInDoubt] What to add to a failure after which the change may have been made.
 * @param {() => Promise<string>} form.submit Gives the words that announce success.
 */
export function ask({ title, body, action, destroys, ifInDoubt, submit }) {
  const failure = notice();
  const go = h("button", { class: destroys ? "danger filled" : "filled" }, action);
  const cancel = button("Cancel", () => dialog.close());
  /** A request that has been sent cannot be taken back, so the dialog cannot be left. @param {boolean} isBusy */
  function setBusy(isBusy) {
    cancel.disabled = isBusy;
    go.ariaDisabled = dialog.ariaBusy = isBusy ? "true" : null;
  }
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (dialog.ariaBusy) return;
    setBusy(true);
    failure.show(null);
    try {
      toast(await submit());
      dialog.close();
    } catch (error) {
      const doubt = ifInDoubt ?? "The change may have been made all the same.";
      const isInDoubt = error instanceof ApiError && error.isInDoubt;
      const words = `${Object(error).message}${isInDoubt && doubt ? `. ${doubt}` : ""}`;
      // Going to another page closes the dialog, and the outcome must still be told.
      if (dialog.open) failure.show(new Error(words));
      else toast(`${action} failed: ${words}`);
    }
    setBusy(false);
  }
  /** @type {HTMLDialogElement} */
  const dialog = h(
    "dialog",
    {
      "aria-label": title,
      onclose: () => dialog.remove(),
      oncancel: (event) => dialog.ariaBusy && event.preventDefault(),
      // A browser lets a second Escape through, whatever `cancel` says.
      onkeydown(event) {
        if (dialog.ariaBusy && event.key === "Escape") event.preventDefault();
      },
    },
    h(
      "form",
      { class: "stack", onsubmit },
      h("h2", {}, visible(title)),
      body,
      failure.element,
      h("div", { class: "actions" }, cancel, go),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
}
