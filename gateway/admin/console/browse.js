// One bucket's objects by prefix, and uploads into it.

import { configure } from "./buckets.js";
import { ask, badge, button, card, empty, field, h, heading, link, live, table } from "./dom.js";
import * as format from "./format.js";
import { objectActions, trail } from "./object.js";
import * as s3 from "./s3.js";

export async function browse({ bucket, prefix = "", versions }) {
  const folder = prefix.slice(0, prefix.lastIndexOf("/") + 1);
  const shorten = (name) => name.slice(folder.length) || "(this folder)";
  const markers = [{}];
  const list = await live(async (refresh) => {
    const page = await s3.list(bucket, prefix, versions, markers.at(-1));
    const turn = (text, step) => button(text, () => (step(), refresh()));
    const pager = [
      markers.length > 1 && turn("Previous", () => markers.pop()),
      page.next && turn("Next", () => markers.push(page.next)),
    ];
    const rows = [
      ...page.folders.map(folderRow),
      ...page.objects.map((object) => objectRow(object, refresh)),
    ];
    const content = rows.length
      ? table(["Name", ">Size", "Modified", ""], rows)
      : empty("Nothing is here yet.");
    return card(null, content, pager.some(Boolean) && h("div.actions", pager));
  });

  function folderRow(name) {
    return [h("b", link(shorten(name), "browse", { bucket, prefix: name, versions })), null, null, null];
  }
  function objectRow({ key, version, size, modified, isLatest, isMarker }, refresh) {
    const name = [
      isMarker ? shorten(key) : link(shorten(key), "object", { bucket, key, version }),
      versions &&
        h(
          "span.badges",
          isMarker && badge("deleted", "warn"),
          isLatest ? badge("current", "good") : badge("older"),
        ),
    ];
    const actions = objectActions({ bucket, key, version, isMarker }, refresh, "quiet");
    return [name, isMarker ? null : format.size(size), format.moment(modified), actions];
  }

  const goTo = (parameters) =>
    (location.hash = link("", "browse", { bucket, prefix, versions, ...parameters }).hash);
  const prefixField = () =>
    field(
      "Prefix",
      "prefix",
      { value: prefix },
      "A prefix that ends in a slash is a folder, and uploads go into it.",
    );
  return [
    trail(bucket, prefix),
    heading(
      prefix === folder ? (prefix.split("/").at(-2) ?? bucket) : `${shorten(prefix)}…`,
      button("Go to prefix", () => ask("Go to a prefix", prefixField(), "Go", goTo)),
      button(versions ? "Hide versions" : "Show versions", () => goTo({ versions: versions ? "" : "all" })),
      button("Settings", () => configure(bucket)),
    ),
    dropZone(bucket, folder, list.refresh),
    list,
  ];
}

function dropZone(bucket, folder, refresh) {
  const transfers = h("div.transfers", { "aria-live": "polite" });
  let queue = Promise.resolve();

  function enqueue(path, file) {
    const progress = h("progress", { max: file.size || 1, value: 0, "aria-label": path });
    const row = h("div", h("span", path), progress);
    transfers.append(row);
    queue = queue
      .then(() => s3.upload(bucket, folder + path, file, (sent) => (progress.value = sent)))
      .then(
        () => (row.remove(), transfers.querySelector("progress") || refresh()),
        (error) => (progress.replaceWith(h("span.failure", error.message)), refresh()),
      );
  }
  async function walk(entry) {
    if (entry.isFile)
      return enqueue(entry.fullPath.slice(1), await new Promise((...ends) => entry.file(...ends)));
    const reader = entry.createReader();
    for (let batch; (batch = await new Promise((...ends) => reader.readEntries(...ends))).length;) {
      for (const child of batch) await walk(child);
    }
  }
  function ondrop({ dataTransfer }) {
    zone.classList.remove("over");
    for (const item of [...dataTransfer.items].filter(({ kind }) => kind === "file")) {
      const entry = item.webkitGetAsEntry();
      if (entry?.isDirectory) walk(entry).catch((error) => transfers.append(h("p.failure", error.message)));
      else enqueue(item.getAsFile().name, item.getAsFile());
    }
  }
  function onchange() {
    for (const file of picker.files) enqueue(file.name, file);
    picker.value = "";
  }

  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange });
  const zone = h(
    "div.drop",
    {
      ondrop,
      ondragover: () => zone.classList.add("over"),
      ondragleave: () => zone.classList.remove("over"),
    },
    h(
      "p",
      button("Upload files", () => picker.click(), { kind: "primary" }),
      h("span.muted", "or drop files and folders here"),
    ),
    picker,
    transfers,
  );
  return zone;
}
