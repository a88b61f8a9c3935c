// What S3 tells of an object: its headers, metadata and tags, and a preview that can run no script.

import { card, copyButton, h } from "./dom.js";
import * as format from "./format.js";
import * as s3 from "./s3.js";
import { text } from "./xml.js";

const PICTURE_BYTES = 20_000_000;
const TEXT_BYTES = 100_000;
const PICTURES = {
  png: "image/png",
  jpg: "image/jpeg",
  jpeg: "image/jpeg",
  gif: "image/gif",
  webp: "image/webp",
  avif: "image/avif",
  bmp: "image/bmp",
  svg: "image/svg+xml",
};
const TEXT_TYPE = /^text\/|json|xml$|yaml|toml|javascript|x-sh$|sql$/;
const NEVER_TEXT = /^(mkv|mp[34]|mov|avi|webm|flac|wav|pdf|zip|tar|t?gz|zst|iso|img|bin|parquet)$/;
const METADATA = "x-amz-meta-";
const FURTHER_HEADERS = {
  "x-amz-storage-class": "Storage class",
  "x-amz-server-side-encryption": "Encryption",
  "x-stored-content-encoding": "Encoding",
  "x-stored-content-disposition": "Disposition",
  "x-stored-content-language": "Language",
  "x-stored-cache-control": "Cache control",
  "x-stored-expires": "Cached until",
  "x-amz-object-lock-mode": "Retention",
  "x-amz-object-lock-retain-until-date": "Retained until",
  "x-amz-object-lock-legal-hold": "Legal hold",
  "x-amz-expiration": "Expiration",
};

export async function detailCards({ bucket, key, version }) {
  const headers = await s3.head(bucket, key, version);
  const size = Number(headers.get("content-length"));
  const withCopy = (name, value) => value && [name, [h("code", value), copyButton(name, value)]];
  const about = [
    ["Size", size < 1000 ? format.size(size) : `${format.size(size)} (${format.count(size)} bytes)`],
    ["Type", headers.get("x-stored-content-type")],
    ["Modified", format.moment(Date.parse(headers.get("last-modified")))],
    withCopy("ETag", headers.get("etag").replaceAll('"', "")),
    withCopy("Version", headers.get("x-amz-version-id")),
    withCopy("S3 address", `s3://${bucket}/${key}`),
    ...Object.entries(FURTHER_HEADERS).map(
      ([name, title]) => headers.has(name) && [title, headers.get(name)],
    ),
  ];
  const metadata = [...headers]
    .filter(([name]) => name.startsWith(METADATA))
    .map(([name, value]) => [name.slice(METADATA.length), value]);
  const tagged = await tags(bucket, key, version).then(pairs, (error) => note(error.message));
  // The rest of the page does not wait for the object's bytes.
  const shown = h("div", note("Loading…"));
  preview(s3.url(bucket, key, { versionId: version }), key, headers)
    .catch((error) => note(error.message))
    .then((content) => shown.replaceChildren(content));
  return [
    h(
      "div.columns",
      card("Details", pairs(about.filter(Boolean))),
      card("Metadata", pairs(metadata), h("h2", "Tags"), tagged),
    ),
    card("Preview", shown),
  ];
}

const note = (words) => h("p.muted", words);

function pairs(all) {
  if (!all.length) return note("None");
  return h(
    "dl.pairs-list",
    all.map(([name, value]) => [h("dt", name), h("dd", value)]),
  );
}

async function tags(bucket, key, versionId) {
  const answer = await s3.send("GET", s3.url(bucket, key, { tagging: "", versionId }));
  return [...answer.responseXML.querySelectorAll("Tag")].map((tag) => [text(tag, "Key"), text(tag, "Value")]);
}

async function preview(address, key, headers) {
  const size = Number(headers.get("content-length"));
  if (!size) return note("It is empty.");
  const stored = headers.get("x-stored-content-type").split(";")[0].trim().toLowerCase();
  // Many clients send no type. Then the name decides, or else the bytes.
  const isUntyped = stored.endsWith("/octet-stream");
  const extension = key.split(".").at(-1).toLowerCase();
  const type = isUntyped && Object.hasOwn(PICTURES, extension) ? PICTURES[extension] : stored;
  const read = async (most) =>
    (
      await s3.send("GET", address, null, {
        headers: { Range: `bytes=0-${most - 1}` },
        responseType: "arraybuffer",
      })
    ).response;
  if (Object.values(PICTURES).includes(type)) {
    if (size > PICTURE_BYTES) return note(`A picture over ${format.size(PICTURE_BYTES)} has no preview.`);
    return picture(new Blob([await read(PICTURE_BYTES)], { type }), key);
  }
  const mayBeText = isUntyped ? !NEVER_TEXT.test(extension) : TEXT_TYPE.test(type);
  const content = mayBeText && new TextDecoder().decode(await read(TEXT_BYTES));
  if (!content || /[\0-\x08]/.test(content)) return note("Only pictures and text have a preview.");
  const rest = size > TEXT_BYTES && h("p.muted", `These are the first ${format.size(TEXT_BYTES)}.`);
  return h("div.stack", h("pre", { tabindex: 0 }, content), rest);
}

/** An image element runs no script. Unlike a blob's address, a data address is not of this origin even if it is opened. */
async function picture(blob, key) {
  const reader = new FileReader();
  await new Promise((resolve) => ((reader.onloadend = resolve), reader.readAsDataURL(blob)));
  const image = h("img.preview", { alt: `Preview of ${key}` });
  return new Promise((resolve) => {
    image.onload = () => resolve(image);
    image.onerror = () => resolve(note("The browser cannot show this picture."));
    image.src = reader.result;
  });
}
