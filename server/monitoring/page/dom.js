// Building and updating nodes. Everything from the server goes in as text, never as markup.
"use strict";

const byId = (id) => document.getElementById(id);

// Children may be nested lists, and those that are false, null or "" are left out.
const nodesOf = (children) =>
  children.flat(Infinity).filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child)));

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...nodesOf(children));
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Gives a node these children by changing the least, which keeps the reader's selection, focus,
// scrolling and half-made click. A child stands for the old one of its kind and data-key.
function update(parent, ...children) {
  const kindOf = (node) => `${node.nodeName} ${node.id ?? ""} ${node.dataset?.key ?? ""}`;
  const spare = new Map();
  for (const old of parent.childNodes) {
    if (!spare.has(kindOf(old))) spare.set(kindOf(old), []);
    spare.get(kindOf(old)).push(old);
  }
  const wanted = nodesOf(children).map((fresh) => morph(spare.get(kindOf(fresh))?.shift(), fresh));
  for (const old of [...spare.values()].flat()) old.remove();
  // Moving a node ends a selection in it, so the others move around that one.
  const inUse = [getSelection().anchorNode, document.activeElement];
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next || inUse.some((used) => node.contains(used))) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function morph(old, fresh) {
  if (!old) return fresh;
  if (old.isEqualNode(fresh)) return old;
  if (old instanceof Text) return Object.assign(old, { data: fresh.data });
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  update(old, [...fresh.childNodes]);
  return old;
}

// It copies the text of the element before it.
const copyButton = (what) => html("button", { class: "copy", type: "button", "aria-label": `Copy ${what}` }, "copy");

addEventListener("click", ({ target }) => {
  if (!target.matches("button.copy")) return;
  const source = target.previousElementSibling;
  getSelection().selectAllChildren(source);
  // A page without TLS has the clipboard's API only on loopback.
  if (navigator.clipboard) navigator.clipboard.writeText(source.textContent);
  else document.execCommand("copy");
  target.animate([{ background: "var(--good)", color: "var(--card)" }, {}], 900);
});
