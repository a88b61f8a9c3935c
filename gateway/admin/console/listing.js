// The entries of one folder as a table that can be searched, sorted and selected from.

import { downloadArchive, objectActions, remove } from "./actions.js";
import { address, badge, button, card, empty, h, link, live } from "./dom.js";
import * as format from "./format.js";
import { folderOf, signposts } from "./places.js";
import * as s3 from "./s3.js";

const ROWS = 200;
/** S3 lists by name only, so any other order needs the entries first. So many are read at a time. */
const SORTED_AT_ONCE = 10_000;
const COLUMNS = { key: ["Name", "name"], size: ["Size", "number"], modified: ["Modified", "moment"] };

/** The part that is returned has `reload()`. */
export async function listing({ bucket, prefix, versions }) {
  const folder = folderOf(prefix);
  const selected = new Set();
  const selection = h("div.actions.selection");
  let [entries, next, first, wanted] = [null, null, 0, ROWS];
  let order = { by: "key", sign: 1 };
  let loading = Promise.resolve();

  async function load() {
    while (!entries || (next && entries.length < wanted)) {
      const page = await s3.list(bucket, prefix, { versions, marker: entries && next });
      entries = [...(entries ?? []), ...page.entries];
      next = page.next;
    }
  }
  function reload() {
    loading = loading.catch(() => {}).then(() => ((entries = null), selected.clear()));
    return part.refresh();
  }

  async function draw(refresh) {
    loading = loading.catch(() => {}).then(load);
    const denial = await loading.catch((error) => (error.status === 403 ? error : Promise.reject(error)));
    if (denial) return unlisted(bucket, prefix, denial);
    // An empty object of the folder's own name only keeps the folder in being.
    const all = sorted(entries, order).filter(({ key, size }) => versions || key !== folder || size > 0);
    if (first >= all.length) first = 0;
    const shown = all.slice(first, first + ROWS);
    const change = (step) => () => (step(), refresh());
    const isListOrder = () => order.by === "key" && order.sign === 1;
    const sortBy = (by) =>
      change(() => {
        order = { by, sign: order.by === by ? -order.sign : 1 };
        first = 0;
        if (!isListOrder()) wanted = Math.max(wanted, SORTED_AT_ONCE);
      });
    const pager = [
      first > 0 &&
        button(
          "Previous",
          change(() => (first -= ROWS)),
        ),
      first + ROWS < all.length &&
        button(
          "Next",
          change(() => (first += ROWS)),
        ),
      h(
        "span.muted",
        `${format.count(first + 1)} to ${format.count(first + shown.length)} of ${format.count(all.length)}`,
      ),
      next &&
        h("span.muted", isListOrder() ? "so far; the folder has more." : "so far; only these are sorted."),
      next &&
        button(
          "Load more",
          change(() => (wanted = entries.length + SORTED_AT_ONCE)),
          { kind: "quiet" },
        ),
    ];
    if (all.length) return [table(shown, sortBy), (all.length > ROWS || next) && h("div.actions", pager)];
    return empty(prefix === folder ? "Nothing is here yet." : "No name here starts with that.");
  }

  function table(shown, sortBy) {
    const box = (label, covered) => {
      function onchange({ target }) {
        for (const entry of covered) target.checked ? selected.add(entry) : selected.delete(entry);
        showSelection();
      }
      return h("input", { type: "checkbox", "aria-label": label, onchange });
    };
    const [all, boxes] = [
      box("Select all on this page", shown),
      shown.map((it) => box(`Select ${it.key}`, [it])),
    ];
    function showSelection() {
      boxes.forEach((each, i) => (each.checked = selected.has(shown[i])));
      all.checked = boxes.every(({ checked }) => checked);
      all.indeterminate = !all.checked && boxes.some(({ checked }) => checked);
      selection.replaceChildren(...selectionActions());
    }
    showSelection();
    const titles = Object.entries(COLUMNS).map(([by, [name, kind]]) => {
      const sort = order.by === by && (order.sign > 0 ? "ascending" : "descending");
      return h(`th.${kind}`, { scope: "col", "aria-sort": sort }, button(name, sortBy(by), { kind: "link" }));
    });
    const rows = shown.map((entry, i) => h("tr", h("td.pick", boxes[i]), cells(entry)));
    return h("table.files", h("thead", h("tr", h("th.pick", all), titles, h("th"))), h("tbody", rows));
  }

  function cells(entry) {
    const { key, version, size, modified, isFolder, isLatest, isMarker } = entry;
    const name = key.slice(folder.length) || "(this folder)";
    const row = (title, size, time, actions) => [
      h("td.name", title),
      h("td.number", size),
      h("td", time && h("time", time)),
      h("td.controls", actions),
    ];
    if (isFolder) {
      const options = { kind: "quiet", label: key };
      return row(h("b", link(name, "browse", { bucket, prefix: key, versions })), null, null, [
        !versions && button("Download", () => downloadArchive(bucket, folder, [entry]), options),
        button("Delete", () => remove(bucket, [entry], versions).then(reload), options),
      ]);
    }
    const state = [
      isMarker && badge("deleted", "warn"),
      isLatest ? badge("current", "good") : badge("older"),
    ];
    return row(
      [isMarker ? name : link(name, "object", { bucket, key, version }), versions && h("span.badges", state)],
      !isMarker && format.size(size),
      format.moment(modified),
      objectActions(bucket, entry, reload, "quiet"),
    );
  }

  function selectionActions() {
    if (!selected.size) return [];
    const options = { label: "the selection" };
    return [
      h("b", `${format.count(selected.size)} selected`),
      !versions && button("Download", () => downloadArchive(bucket, folder, [...selected]), options),
      button("Delete", () => remove(bucket, [...selected], versions).then(reload), options),
    ].filter(Boolean);
  }

  const part = await live((refresh) => (selection.replaceChildren(), draw(refresh)));
  const toolbar = h("div.toolbar", search({ bucket, prefix, versions }), selection);
  return Object.assign(card(null, toolbar, part), { reload });
}

function search({ bucket, prefix, versions }) {
  const folder = folderOf(prefix);
  const label = "Search by prefix";
  const value = prefix.slice(folder.length);
  const input = h("input", {
    type: "search",
    "aria-label": label,
    placeholder: label,
    autocapitalize: "none",
    value,
  });
  function onsubmit(event) {
    event.preventDefault();
    location.hash = address("browse", { bucket, prefix: folder + input.value, versions });
  }
  return h("form", { role: "search", onsubmit }, input, h("button", "Search"));
}

/** Folders come first. The sort is stable, so the versions of a key stay newest first. */
function sorted(entries, { by, sign }) {
  const compare = (a, b) => (a[by] < b[by] ? -1 : a[by] > b[by] ? 1 : 0);
  return entries.toSorted((a, b) => Boolean(b.isFolder) - Boolean(a.isFolder) || sign * compare(a, b));
}

function unlisted(bucket, prefix, denial) {
  const ways = signposts(bucket, prefix);
  if (!ways.length) return empty(`This folder cannot be listed. ${denial.message}`);
  return [
    h("p.muted", "This key cannot list this folder, but its policy names these places in it."),
    ways.map((way) => h("b", way)),
  ];
}
