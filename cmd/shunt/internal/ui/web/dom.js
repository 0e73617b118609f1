// Builds and updates elements. Every string becomes a text node or an attribute's value, and never markup.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | {[index: number]: Child, length: number}} Child A leaf, or an array of children. */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */

const SVG_TAGS = new Set(['svg', 'path', 'rect']);

/**
 * Spells out the characters that could hide or reorder the text around them.
 * @param {string} text
 */
export const visible = (text) => text.replace(/[\p{Cc}\p{Cf}\u2028\u2029]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);

/**
 * @param {Child[]} children
 * @returns {Node[]}
 */
function nodes(children) {
  return children.flatMap((child) => {
    if (Array.isArray(child)) return nodes(child);
    if (child instanceof Node) return [child];
    return child || child === 0 ? [document.createTextNode(visible(String(child)))] : [];
  });
}

/**
 * Makes an element.
 * @param {string} spec A tag with its classes, such as "td.number".
 * @param {Attributes | null} [attributes]
 * @param {...Child} children
 * @returns {Element}
 */
export function h(spec, attributes, ...children) {
  const [tag, ...classes] = spec.split('.');
  const element = SVG_TAGS.has(tag) ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (value !== false && value !== undefined) element.setAttribute(name, value === true ? '' : visible(String(value)));
  }
  element.append(...nodes(children));
  return element;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {Node} node */
const keyOf = (node) => (node instanceof Element ? node.getAttribute('data-key') : null);

/**
 * Gives an element new children. It keeps the nodes that it can, and with them the focus, the selection and what is unfolded.
 * @param {Element} parent
 * @param {...Child} children
 */
export function render(parent, ...children) {
  const wanted = nodes(children);
  const keys = new Set(wanted.map(keyOf));
  const keyed = new Map();
  for (const old of [...parent.childNodes]) {
    if (keyOf(old) === null) continue;
    if (keys.has(keyOf(old))) keyed.set(keyOf(old), old);
    else old.remove();
  }
  wanted.forEach((fresh, i) => {
    const here = parent.childNodes[i] ?? null;
    const old = keyOf(fresh) === null ? here && keyOf(here) === null && here : keyed.get(keyOf(fresh));
    keyed.delete(keyOf(fresh));
    if (!old || old.nodeName !== fresh.nodeName) {
      parent.insertBefore(fresh, here);
      return;
    }
    // Moving a node would take the focus from it, so its neighbours move past it.
    if (old.contains(document.activeElement)) while (parent.childNodes[i] !== old) parent.append(parent.childNodes[i]);
    else if (old !== here) parent.insertBefore(old, here);
    update(old, fresh);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/**
 * @param {Node} old
 * @param {Node} fresh
 */
function update(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  // These belong to the reader and to the layout.
  const kept = ['open', 'style'];
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (kept.includes(name) || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  if (!old.hasAttribute('data-drawn')) render(old, [...fresh.childNodes]);
}
