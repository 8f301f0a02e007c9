// Light or dark: as the system is, until the user chooses.

import { h } from "./dom.js";

const KEY = "lowwater.theme";

export function themeSwitch() {
  const { dataset } = document.documentElement;
  const chosen = localStorage.getItem(KEY);
  if (chosen) dataset.theme = chosen;
  function onclick() {
    const isDark = dataset.theme
      ? dataset.theme === "dark"
      : matchMedia("(prefers-color-scheme: dark)").matches;
    localStorage.setItem(KEY, (dataset.theme = isDark ? "light" : "dark"));
  }
  const label = "Switch between light and dark";
  return h(
    "button",
    { class: "quiet", "aria-label": label, title: label, onclick },
    h("span", { class: "half-moon" }),
  );
}
