// Builds and updates elements. A string is always text.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | boolean | undefined | ((event: any) => unknown)>} [attributes] A function is a handler.
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Object.assign(element, { [name]: value });
    else if (value !== false && value !== undefined)
      setAttribute(element, name, value === true ? "" : value);
  }
  element.append(...nodesOf(children));
  return element;
}

/**
 * Makes `parent` hold `children`, and keeps the elements that it can, so that a refresh leaves focus and selection alone.
 * Of handlers, only `onclick` is carried over, so forms belong outside what is patched.
 * @param {Element} parent @param {Child[]} children
 */
export function patch(parent, ...children) {
  const [old, wanted] = [[...parent.childNodes], nodesOf(children)];
  old.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, at) => (old[at] ? morph(old[at], node) : parent.append(node)));
}

/** @param {ChildNode} old @param {Node} wanted */
function morph(old, wanted) {
  if (old.nodeName !== wanted.nodeName) {
    old.replaceWith(wanted);
  } else if (old instanceof Element && wanted instanceof Element) {
    old
      .getAttributeNames()
      .filter((name) => !wanted.hasAttribute(name))
      .forEach((name) => old.removeAttribute(name));
    for (const { name, value } of wanted.attributes) {
      if (old.getAttribute(name) !== value) setAttribute(old, name, value);
    }
    if (old instanceof HTMLElement && wanted instanceof HTMLElement) old.onclick = wanted.onclick;
    patch(old, [...wanted.childNodes]);
  } else if (old.nodeValue !== wanted.nodeValue) {
    old.nodeValue = wanted.nodeValue;
  }
}

/** @param {Element} element @param {string} name @param {string} value */
function setAttribute(element, name, value) {
  // The Content-Security-Policy refuses the style attribute, but not the property.
  if (name === "style" && element instanceof HTMLElement) element.style.cssText = value;
  else element.setAttribute(name, value);
}

/** @param {Child} child @returns {Node[]} */
function nodesOf(child) {
  if (Array.isArray(child)) return child.flatMap(nodesOf);
  if (!child) return [];
  return [typeof child === "string" ? document.createTextNode(child) : child];
}

/** An element of index.html. @param {string} selector */
export const fixture = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
