// Uploads of files and folders, one after the other, with a question before anything is overwritten.

import { ask, button, h } from "./dom.js";
import * as format from "./format.js";
import * as s3 from "./s3.js";
import * as xml from "./xml.js";

const PART = 256 << 20;
const MOST_PARTS = 10_000;
/** Up to this size, sending a file in vain costs no more than asking first. */
const SMALL = 1 << 20;
const IF_NEW = { "If-None-Match": "*" };

// These outlive the page on which an upload began, so that it goes on, and shows again in any folder.
const transfers = h("div.transfers", { "aria-live": "polite" });
let queue = Promise.resolve();
let waiting = 0;
let logins = 0;
let reloadListing = () => {};

addEventListener("beforeunload", (event) => waiting > 0 && event.preventDefault());
addEventListener("logged-out", () => (logins++, transfers.replaceChildren()));

export function dropZone(bucket, folder, reload, furtherButton) {
  reloadListing = reload;
  function ondrop({ dataTransfer }) {
    zone.classList.remove("over");
    const add = newBatch(bucket, folder);
    for (const item of [...dataTransfer.items].filter(({ kind }) => kind === "file")) {
      const entry = item.webkitGetAsEntry();
      if (entry?.isDirectory) walk(entry, add);
      else add(item.getAsFile().name, item.getAsFile());
    }
  }
  function onchange({ target }) {
    const add = newBatch(bucket, folder);
    for (const file of target.files) add(file.webkitRelativePath || file.name, file);
    target.value = "";
  }
  const files = h("input", { type: "file", multiple: true, hidden: true, onchange });
  const folders = h("input", { type: "file", webkitdirectory: true, hidden: true, onchange });
  const zone = h(
    "div.drop",
    {
      ondrop,
      ondragover: () => zone.classList.add("over"),
      ondragleave: () => zone.classList.remove("over"),
    },
    h(
      "p",
      button("Upload files", () => files.click(), { kind: "primary" }),
      button("Upload a folder", () => folders.click()),
      furtherButton,
      h("span.muted", "or drop files and folders here"),
    ),
    files,
    folders,
    transfers,
  );
  return zone;
}

async function walk(entry, add) {
  const path = entry.fullPath.slice(1);
  try {
    if (entry.isFile) return add(path, await new Promise((...ends) => entry.file(...ends)));
    const reader = entry.createReader();
    for (let batch; (batch = await new Promise((...ends) => reader.readEntries(...ends))).length;) {
      for (const child of batch) await walk(child, add);
    }
  } catch (error) {
    transfers.append(h("div", h("span", path), h("span.failure", error.message)));
  }
}

/** Returns the function that adds a file. One answer about overwriting can serve a whole batch. */
function newBatch(bucket, folder) {
  if (!waiting) transfers.replaceChildren();
  const login = logins;
  let standingAnswer = null;
  async function mayReplace(key, file) {
    if (standingAnswer != null) return standingAnswer;
    const forAll = h("input", { type: "checkbox" });
    const content = [
      h(
        "p",
        `It exists already. Unless the bucket keeps versions, the new file (${format.size(file.size)}) replaces it for good.`,
      ),
      waiting > 1 && h("label.check", forAll, "Do the same for the other files"),
    ];
    const answer = await ask(`Replace ${key}?`, content, "Replace", () => {}, {
      danger: true,
      dismiss: "Skip",
    });
    if (forAll.checked) standingAnswer = answer;
    return answer;
  }
  return (path, file) => {
    const key = folder + path;
    const progress = h("progress", { max: file.size || 1, value: 0, "aria-label": key });
    const row = h("div", h("span", key), progress);
    const send = () =>
      upload(
        bucket,
        key,
        file,
        () => mayReplace(key, file),
        (sent) => (progress.value = sent),
      );
    transfers.append(row);
    waiting++;
    queue = queue
      .then(() => login === logins && send())
      .then(
        (isStored) => (isStored ? row.remove() : progress.replaceWith(h("span.muted", "Skipped"))),
        (error) => progress.replaceWith(h("span.failure", error.message)),
      )
      .then(() => void (--waiting === 0 && transfers.isConnected && reloadListing()));
  };
}

/** Resolves to whether the file was stored. Until `mayReplace` agrees, the gateway refuses to overwrite anything. */
async function upload(bucket, key, file, mayReplace, onprogress) {
  const exists = file.size > SMALL && (await s3.head(bucket, key).catch(s3.unless(400, 403, 404)));
  if (exists && !(await mayReplace())) return false;
  async function publish(send) {
    if (!exists && (await send(IF_NEW).catch(s3.unless(412)))) return true;
    return (exists || (await mayReplace())) && Boolean(await send({}));
  }
  const type = { "Content-Type": file.type || "application/octet-stream" };
  if (file.size <= PART) {
    return publish((only) =>
      s3.send("PUT", s3.url(bucket, key), file, { headers: { ...type, ...only }, onprogress }),
    );
  }
  const started = await s3.send("POST", s3.url(bucket, key, { uploads: "" }), null, { headers: type });
  const uploadId = xml.text(started.responseXML, "UploadId");
  const whole = s3.url(bucket, key, { uploadId });
  let isStored = false;
  try {
    const parts = await sendParts(
      (partNumber) => s3.url(bucket, key, { partNumber, uploadId }),
      file,
      onprogress,
    );
    const document = xml.parent("CompleteMultipartUpload", parts);
    return (isStored = await publish((headers) => s3.send("POST", whole, document, { headers })));
  } finally {
    if (!isStored) await s3.send("DELETE", whole).catch(() => {});
  }
}

async function sendParts(addressOf, file, onprogress) {
  const size = Math.max(PART, Math.ceil(file.size / MOST_PARTS));
  const parts = [];
  for (let start = 0, number = 1; start < file.size; start += size, number++) {
    const options = { onprogress: (sent) => onprogress(start + sent) };
    const part = await s3.send("PUT", addressOf(number), file.slice(start, start + size), options);
    parts.push(
      xml.parent("Part", xml.leaf("PartNumber", number), xml.leaf("ETag", part.getResponseHeader("ETag"))),
    );
  }
  return parts;
}
