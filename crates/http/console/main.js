// Chooses the view from the address and the session.

import { call, path, session, token } from "./api.js";
import { themeSwitch } from "./appearance.js";
import { clusterView } from "./cluster.js";
import { fixture, h, patch } from "./dom.js";
import { groupView } from "./group.js";
import { groupsView } from "./groups.js";
import { signInView } from "./sign-in.js";
import { topicView } from "./topic.js";
import { topicsView } from "./topics.js";
import { button, empty, href, muted } from "./widgets.js";

const main = fixture("main");
const theme = themeSwitch();
let shown = new AbortController();
let isSigningIn = false;
let isCluster = false;

/** Ends the last view's requests and dialogs, and shows another. @param {(signal: AbortSignal) => Child} view */
function show(view) {
  shown.abort();
  shown = new AbortController();
  document.querySelector("dialog")?.close();
  main.replaceChildren(h("div", { class: "stack" }, view(shown.signal)));
}

function address() {
  try {
    return location.hash.split("/").slice(1).map(decodeURIComponent);
  } catch {
    return ["malformed"];
  }
}

function route() {
  if (isSigningIn) return;
  const [first, name, tab] = address();
  const section = first || "topics";
  patch(
    fixture("#sections"),
    ["Topics", "Groups", ...(isCluster ? ["Cluster"] : [])].map((label) =>
      h(
        "a",
        {
          href: href(label.toLowerCase()),
          "aria-current": label.toLowerCase() === section && "page",
        },
        label,
      ),
    ),
  );
  show((signal) => {
    if (section === "topics") return name ? topicView(name, tab, signal) : topicsView(signal);
    if (section === "groups") return name ? groupView(name, signal) : groupsView(signal);
    if (section === "cluster") return clusterView(signal);
    return empty("There is no such page. ", h("a", { href: href("topics") }, "Go to the topics."));
  });
  main.focus({ preventScroll: true });
}

/** @param {boolean} wasRevoked */
function askForToken(wasRevoked) {
  if (isSigningIn) return;
  isSigningIn = true;
  token.forget();
  patch(fixture("#sections"));
  fixture("#session").replaceChildren(theme);
  show(() => signInView(wasRevoked, start));
}

async function start() {
  isSigningIn = false;
  // If this fails for another reason than the token, the view meets that too, and reports it.
  const user = await call("GET", path("whoami")).catch(() => null);
  // A node answers this even while its cluster is down, which is when it is most wanted.
  const cluster = isSigningIn ? null : await call("GET", path("cluster")).catch(() => null);
  isCluster = cluster?.nodes.length > 0;
  const signedIn = user?.name
    ? [muted(user.name), button("Sign out", () => askForToken(false), "quiet")]
    : [];
  fixture("#session").replaceChildren(...signedIn, theme);
  route();
}

session.addEventListener("unauthenticated", () => askForToken(token.get() !== null));
addEventListener("hashchange", route);
addEventListener("keydown", (event) => {
  const filter = main.querySelector("input[type=search]");
  if (
    event.key !== "/" ||
    !(filter instanceof HTMLElement) ||
    document.activeElement?.matches("input, dialog *")
  )
    return;
  event.preventDefault();
  filter.focus();
});
start();
