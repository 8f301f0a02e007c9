// Asks for a token.

import { call, path, token } from "./api.js";
import { h } from "./dom.js";
import { field, input, muted, notice } from "./widgets.js";

/** @param {boolean} wasRevoked @param {() => void} done */
export function signInView(wasRevoked, done) {
  document.title = "Sign in · lowwater";
  const secret = input({ type: "password", required: true, autocomplete: "current-password" });
  const failure = notice();
  if (wasRevoked) failure.show(new Error("Your token is no longer accepted. Sign in again."));
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    // A header holds bytes, and fetch refuses characters beyond them.
    const bytes = String.fromCharCode(...new TextEncoder().encode(secret.value.trim()));
    try {
      await call("GET", path("whoami"), { headers: { Authorization: `Bearer ${bytes}` } });
      token.set(bytes);
      done();
    } catch (error) {
      const isWrong = Object(error).code === "unauthenticated";
      failure.show(
        isWrong
          ? new Error("The broker does not know this token. Check it, or ask for a new one.")
          : error,
      );
      secret.select();
    }
  }
  queueMicrotask(() => secret.focus());
  return h(
    "form",
    { class: "card padded stack sign-in", onsubmit },
    h("h1", {}, "Sign in"),
    muted("Use the broker’s admin token, or the token of a user."),
    field("Token", secret, "It is kept in this tab until you close it."),
    failure.element,
    h("button", { class: "filled" }, "Sign in"),
  );
}
