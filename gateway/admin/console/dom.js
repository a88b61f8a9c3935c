// Builds the page from elements and text. Nothing here parses markup, so names and metadata stay text.

const SVG_TAGS = new Set(["svg", "path", "rect", "line", "title"]);
const FOCUSABLE = "a[href], button, input, select";

/** An element from "tag.class.class", optional attributes, and children. False and null are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

export function address(page, parameters = {}) {
  return `#${page}?${new URLSearchParams(Object.entries(parameters).filter(([, value]) => value))}`;
}

export const link = (text, page, parameters) => h("a", { href: address(page, parameters) }, text);

/** A failure of `action` becomes a notice. `label` tells buttons of one text apart. */
export function button(text, action, { kind = "plain", label } = {}) {
  const onclick = () => Promise.resolve().then(action).catch(notify);
  return h(`button.${kind}`, { type: "button", "aria-label": label && `${text} ${label}`, onclick }, text);
}

export const heading = (title, ...actions) => h("div.heading", h("h1", title), h("div.actions", actions));
export const card = (title, ...content) => h("section.card", title && h("h2", title), content);
export const badge = (text, tone = "neutral") => h(`span.badge.${tone}`, text);
export const empty = (...text) => h("p.empty", text);
export const facts = (pairs) =>
  h(
    "dl.facts",
    present(pairs).map(({ name, value }) => h("div", h("dt", name), h("dd", value))),
  );

/** A column whose name starts with ">" holds numbers. On a phone each row becomes a block. */
export function table(columns, rows) {
  const names = columns.map((name) => name.replace(">", ""));
  const kind = (i) => (columns[i].startsWith(">") ? ".number" : columns[i] ? "" : ".controls");
  const cell = (content, i) => h(`td${kind(i)}`, { "data-label": names[i] }, content);
  return h(
    "table",
    h(
      "thead",
      h(
        "tr",
        names.map((name, i) => h(`th${kind(i)}`, { scope: "col" }, name)),
      ),
    ),
    h(
      "tbody",
      rows.map((row) => h("tr", row.map(cell))),
    ),
  );
}

export function field(label, name, attributes = {}, hint = null) {
  const { options, rows, value = "", ...rest } = attributes;
  const choices = options && Object.entries(options).map(([key, text]) => h("option", { value: key }, text));
  const input = h(
    options ? "select" : rows ? "textarea" : "input",
    { name, rows, spellcheck: "false", ...rest },
    choices,
  );
  if (!options || value) input.value = value;
  return h("label.field", h("span", label), input, hint && h("small", hint));
}

/** A dialog that stays open, with the reason, until `submit` succeeds. Resolves to whether it did. */
export function ask(title, content, verb, submit, { danger = false, dismiss = "Cancel" } = {}) {
  const failure = h("p.failure", { role: "alert" });
  const confirm = verb && h(`button.${danger ? "danger" : "primary"}`, verb);
  async function onsubmit(event) {
    event.preventDefault();
    if (!confirm) return;
    confirm.disabled = true;
    try {
      await submit(Object.fromEntries(new FormData(event.target)));
      dialog.close("done");
    } catch (error) {
      failure.textContent = error.message;
      confirm.disabled = false;
    }
  }
  const buttons = h(
    "div.actions",
    button(verb ? dismiss : "Close", () => dialog.close()),
    confirm,
  );
  const dialog = h(
    "dialog",
    { "aria-label": title },
    h("form", { onsubmit }, h("h2", title), content, failure, buttons),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    });
  });
}

export const tell = (title, ...content) => ask(title, content);

export function copyable(label, value) {
  const onfocus = (event) => event.target.select();
  const shown = field(label, label, { value, readonly: true, class: "code", onfocus });
  return h("div.copyable", shown, copyButton(label, value, "plain"));
}

export function copyButton(what, value, kind = "quiet") {
  async function copy() {
    await writeClipboard(value, control);
    control.textContent = "Copied";
    setTimeout(() => (control.textContent = "Copy"), 2000);
  }
  const control = button("Copy", copy, { kind: `${kind}.copy` });
  control.title = `Copy: ${what}`;
  return control;
}

/** Over plain HTTP from another machine a page has no clipboard, and can only copy what is selected. */
async function writeClipboard(value, control) {
  if (navigator.clipboard) return navigator.clipboard.writeText(value);
  const carrier = h("textarea.unseen", { readonly: true }, value);
  control.after(carrier);
  carrier.select();
  const isCopied = document.execCommand("copy");
  carrier.remove();
  control.focus();
  if (!isCopied) throw new Error("The browser does not let this page copy. Select the text instead.");
}

export function notify(message) {
  const notice = h(message instanceof Error ? "p.failure" : "p", message.message ?? message);
  document.querySelector("#notices").append(notice);
  setTimeout(() => notice.remove(), 7000);
}

/** A part of the page that is drawn now, at each `refresh()`, and every `seconds` while it is shown. */
export async function live(draw, seconds) {
  const part = h("div.stack");
  let latest = 0;
  part.refresh = async ({ gently = false } = {}) => {
    const turn = ++latest;
    const content = await draw(() => part.refresh()).catch((error) => h("p.failure.card", error.message));
    const isInUse =
      part.matches(":active") || !getSelection().isCollapsed || document.querySelector("dialog");
    if (turn !== latest || (gently && isInUse)) return;
    const focused = [...part.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
    part.replaceChildren(...present([content]));
    part.querySelectorAll(FOCUSABLE)[focused]?.focus({ preventScroll: true });
  };
  async function tick() {
    if (!part.isConnected) return;
    if (!document.hidden) await part.refresh({ gently: true });
    setTimeout(tick, seconds * 1000);
  }
  await part.refresh();
  if (seconds) setTimeout(tick, seconds * 1000);
  return part;
}

function present(children) {
  return children.flat(Infinity).filter((child) => child !== false && child != null && child !== "");
}
