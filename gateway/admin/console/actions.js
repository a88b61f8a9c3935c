// What can be done to objects, versions and folders: download, share, restore and delete.

import { call, callConsole, ticket, visitor } from "./api.js";
import { ask, button, copyable, field, h, notify, tell } from "./dom.js";
import * as format from "./format.js";
import * as s3 from "./s3.js";
import * as xml from "./xml.js";

const LIFETIMES = { 3600: "One hour", 86400: "One day", 604800: "Seven days" };
const LAST_ENDPOINT = "Anabranch-Endpoint";
const BATCH = 1000;
const NOT_IN_XML = /[\0-\x1f\ufffe\uffff]/;

/** `after` learns whether anything changed. */
export function objectActions(bucket, entry, after, kind = "plain") {
  const { key, version, isMarker, isLatest } = entry;
  const href = s3.downloadUrl(bucket, key, { versionId: version });
  const options = { kind, label: key };
  return [
    version &&
      isLatest === false &&
      !isMarker &&
      button("Restore", () => restore(bucket, entry).then(after), options),
    !isMarker && h(`a.button.${kind}`, { href, download: "", "aria-label": `Download ${key}` }, "Download"),
    !isMarker && button("Share", () => share({ bucket, key, version }), options),
    button("Delete", () => remove(bucket, [entry], Boolean(version)).then(after), options),
  ];
}

/** Has the browser save entries of `folder` as one archive, and tells of a failure, which the browser would not. */
export async function downloadArchive(bucket, folder, entries) {
  const names = (wanted) =>
    entries.filter(({ isFolder }) => Boolean(isFolder) === wanted).map(({ key }) => key);
  const id = await callConsole("POST", ["archives"], {
    bucket,
    folder,
    prefixes: names(true),
    keys: names(false),
  });
  h("a", {
    href: `console/archives/${id}/zip?${new URLSearchParams({ ticket: ticket() })}`,
    download: "",
  }).click();
  for (let seconds = 1; ; seconds++) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    const { state, message } = (await callConsole("GET", ["archives", id]).catch(() => null)) ?? {};
    if (state === "failed") return tell("The download is incomplete", h("p.failure", message));
    if (state !== "running" && (state !== "waiting" || seconds > 60)) return;
  }
}

/** With `versions`, the entries name versions, and a folder stands for every version in it. */
export function remove(bucket, entries, versions) {
  const folders = entries.filter(({ isFolder }) => isFolder);
  const objects = entries.filter(({ isFolder }) => !isFolder);
  const counted = [
    folders.length && format.plural(folders.length, "folder"),
    objects.length && format.plural(objects.length, versions ? "version" : "object"),
  ];
  const what = entries.length === 1 ? entries[0].key : counted.filter(Boolean).join(" and ");
  const consequence = [
    folders.length > 0 && `A folder goes with ${versions ? "every version of " : ""}everything in it. `,
    versions
      ? "A deleted version is gone for good."
      : "Unless the bucket keeps versions, this cannot be undone.",
  ];
  const progress = h("p.muted", { role: "status" });
  async function run() {
    const failures = { count: 0, first: null };
    let deleted = 0;
    for await (const batch of batches(bucket, objects, folders, versions)) {
      // Closing the dialog stops it.
      if (!progress.isConnected) return notify(`Stopped after ${format.count(deleted)} were deleted.`);
      const refused = await removeBatch(bucket, batch);
      deleted += batch.length - refused.length;
      failures.count += refused.length;
      failures.first ??= refused[0];
      progress.textContent = `${format.count(deleted)} deleted.`;
    }
    if (failures.count)
      throw new Error(`${format.count(failures.count)} could not be deleted. ${failures.first}`);
  }
  return ask(`Delete ${what}?`, [h("p", consequence), progress], "Delete", run, { danger: true });
}

async function* batches(bucket, objects, folders, versions) {
  for (let start = 0; start < objects.length; start += BATCH) yield objects.slice(start, start + BATCH);
  for (const { key } of folders) {
    const list = (marker) => s3.list(bucket, key, { versions, deep: true, marker });
    for (let page = await list(); page;) {
      // A page is found by the last version of the one before, so it is read while that still exists.
      const next = page.next && (await list(page.next));
      yield page.entries;
      page = next;
    }
  }
}

/** Resolves to a reason for each entry that stays. */
async function removeBatch(bucket, entries) {
  const goesAlone = ({ key }) => entries.length === 1 || NOT_IN_XML.test(key);
  const refused = [];
  for (const { key, version } of entries.filter(goesAlone)) {
    const address = s3.url(bucket, key, { versionId: version });
    await s3.send("DELETE", address).catch((error) => refused.push(`${key}: ${error.message}`));
  }
  const together = entries.filter((entry) => !goesAlone(entry));
  if (!together.length) return refused;
  const named = together.map(({ key, version }) =>
    xml.parent("Object", xml.leaf("Key", key), version && xml.leaf("VersionId", version)),
  );
  const document = xml.parent("Delete", xml.leaf("Quiet", true), named);
  const answer = await s3.send("POST", s3.url(bucket, "", { delete: "" }), document).catch(s3.unless(403));
  if (!answer) return [...refused, ...together.map(({ key }) => `${key}: Access Denied`)];
  const errors = [...answer.responseXML.querySelectorAll("Error")];
  return [...refused, ...errors.map((error) => `${xml.text(error, "Key")}: ${xml.text(error, "Message")}`)];
}

async function restore(bucket, { key, version, modified }) {
  const versioning = await s3.setting(bucket, "versioning").catch(s3.unless(403));
  const content = [
    h("p", `A copy of the version of ${format.moment(modified)} becomes the current one.`),
    xml.text(versioning?.responseXML, "Status") === "Suspended" &&
      h("p.warning", "Versioning is suspended, so what was written since then is replaced for good."),
  ];
  return ask(`Restore ${key}?`, content, "Restore", async () => {
    // A copy keeps the metadata and tags by itself, but neither of these.
    const old = await s3.head(bucket, key, version);
    const kept = ["x-amz-storage-class", "x-amz-server-side-encryption"].map((name) => [name, old.get(name)]);
    const source = `${s3.path(bucket, key)}?versionId=${encodeURIComponent(version)}`;
    const headers = { "x-amz-copy-source": source, ...Object.fromEntries(kept) };
    await s3.send("PUT", s3.url(bucket, key), null, { headers });
  });
}

async function share(name) {
  const fields = [
    field("Valid for", "lifetime", { options: LIFETIMES, value: "86400" }),
    field(
      "S3 endpoint",
      "endpoint",
      { type: "url", placeholder: "This host's S3 port", value: localStorage.getItem(LAST_ENDPOINT) ?? "" },
      "Set it if others reach the gateway under another name.",
    ),
  ];
  let made;
  async function make({ lifetime, endpoint }) {
    const wanted = { lifetime_seconds: Number(lifetime), endpoint: endpoint || null };
    made = await (visitor.key
      ? callConsole("POST", ["share", name], wanted)
      : call("POST", ["object", "share", name], wanted));
    localStorage.setItem(LAST_ENDPOINT, endpoint);
  }
  if (!(await ask("Share a link", fields, "Make link", make))) return;
  const warning = made.warning && h("p.warning", { role: "alert" }, made.warning);
  await tell("Anyone with this link can download it", warning, copyable("Link", made.url));
}
