// Reads and writes the documents of S3.

export const text = (parent, selector) => parent?.querySelector(selector)?.textContent;
export const texts = (parent, selector) =>
  [...(parent?.querySelectorAll(selector) ?? [])].map((it) => it.textContent);

const ENTITIES = { "&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;", "\n": "&#10;" };

/** An element around markup, of which false and null are left out. */
export const parent = (name, ...children) => `<${name}>${children.flat().filter(Boolean).join("")}</${name}>`;
export const leaf = (name, value) =>
  parent(
    name,
    String(value).replace(/[&<>\r\n]/g, (sign) => ENTITIES[sign]),
  );

/** A parsed element as indented text. */
export function print(element, indent = "") {
  const name = element.localName;
  if (!element.children.length) return indent + leaf(name, element.textContent);
  const children = [...element.children].map((child) => print(child, `${indent}  `));
  return [`${indent}<${name}>`, ...children, `${indent}</${name}>`].join("\n");
}
