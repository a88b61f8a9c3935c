// Speaks S3 through the gateway's relay, which acts as the key that logged in, or else as the bucket's owner.

import { proof, ticket } from "./api.js";
import { text, texts } from "./xml.js";

// For answers without a document, such as those to HEAD.
const MEANINGS = {
  401: "The login has ended.",
  403: "Access Denied",
  404: "There is no such bucket or object.",
};

export const path = (bucket, key = "") =>
  `/${encodeURIComponent(bucket)}${key && `/${encodeURIComponent(key)}`}`;

export function url(bucket, key = "", query = {}, account = "") {
  const given = Object.entries(query).filter(([, value]) => value != null);
  const parameters = given.map((pair) => pair.map(encodeURIComponent).join("=")).join("&");
  const target = path(bucket, key) + (parameters && `?${parameters}`);
  return `console/s3?${new URLSearchParams(account ? { target, account } : { target })}`;
}

export const downloadUrl = (...target) => `${url(...target)}&${new URLSearchParams({ ticket: ticket() })}`;

/** Resolves to the finished request. Its `responseXML` is parsed by the browser, inertly. A failure has a `status`. */
export function send(method, address, body, { headers = {}, onprogress, responseType = "" } = {}) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open(method, address);
    request.overrideMimeType("application/xml");
    request.responseType = responseType;
    for (const [name, value] of Object.entries({ ...proof(), ...headers })) {
      if (value) request.setRequestHeader(name, value);
    }
    request.upload.onprogress = (event) => onprogress?.(event.loaded);
    request.onerror = () => reject(new Error("The connection to the gateway broke."));
    request.onload = () => (request.status < 300 ? resolve(request) : reject(failure(request)));
    request.send(body);
  });
}

function failure(request) {
  const { status } = request;
  if (status === 401) dispatchEvent(new Event("logged-out"));
  // Of anything but XML the browser would make an error page, which the console's content policy forbids.
  const document = !request.responseType && request.responseText.startsWith("<") ? request.responseXML : null;
  const message = text(document, "Message") ?? MEANINGS[status] ?? `The gateway answered ${status}.`;
  const action = text(document, "Action");
  const explained = action ? `${message}: this needs ${action}.` : message;
  return Object.assign(new Error(explained), { status, code: text(document, "Code") });
}

/** For `catch`: a failure with one of these statuses becomes null. */
export const unless =
  (...statuses) =>
  (error) =>
    statuses.includes(error.status) ? null : Promise.reject(error);

/** The request that read one of a bucket's settings, or null if that is not set. */
export function setting(bucket, name) {
  return send("GET", url(bucket, "", { [name]: "" })).catch((error) =>
    error.status === 404 && error.code && error.code !== "NoSuchBucket" ? null : Promise.reject(error),
  );
}

/** Stores one of a bucket's settings, or removes it if `document` is empty. */
export const set = (bucket, name, document) =>
  send(document ? "PUT" : "DELETE", url(bucket, "", { [name]: "" }), document || null);

/** For a form that replaces a whole setting, and so would drop what someone else has stored since it was opened. */
export function requireUnchanged(before, now) {
  if (before === now) return;
  throw new Error("This setting was changed meanwhile, so nothing was saved. Cancel, and open it again.");
}

/** An object's headers by name. Those that a browser would obey come with "x-stored-" before it. */
export async function head(bucket, key, versionId) {
  const lines = (await send("HEAD", url(bucket, key, { versionId }))).getAllResponseHeaders().split("\r\n");
  const asUtf8 = (value) => new TextDecoder().decode(Uint8Array.from(value, (byte) => byte.charCodeAt(0)));
  const pairs = lines.filter(Boolean).map((line) => /^([^:]*): ?(.*)$/s.exec(line));
  return new Map(pairs.map(([, name, value]) => [name, asUtf8(value)]));
}

/** One page of folders and objects, or of all their versions. `next` continues it. A `deep` one has no folders. */
export async function list(bucket, prefix, { versions, deep, marker } = {}) {
  const kind = versions ? { versions: "" } : { "list-type": 2 };
  const query = { ...kind, prefix, delimiter: deep ? null : "/", "encoding-type": "url", ...marker };
  const page = (await send("GET", url(bucket, "", query))).responseXML;
  const decode = (name) => name && decodeURIComponent(name.replaceAll("+", " "));
  const objects = [...page.querySelectorAll("Contents, Version, DeleteMarker")].map((entry) => ({
    key: decode(text(entry, "Key")),
    size: Number(text(entry, "Size") ?? 0),
    modified: Date.parse(text(entry, "LastModified")),
    version: text(entry, "VersionId"),
    isLatest: text(entry, "IsLatest") === "true",
    isMarker: entry.localName === "DeleteMarker",
  }));
  const folders = texts(page, "CommonPrefixes > Prefix").map((name) => ({
    key: decode(name),
    isFolder: true,
  }));
  const next = versions
    ? {
        "key-marker": decode(text(page, "NextKeyMarker")),
        "version-id-marker": text(page, "NextVersionIdMarker") || null,
      }
    : { "continuation-token": text(page, "NextContinuationToken") };
  return { entries: [...folders, ...objects], next: text(page, "IsTruncated") === "true" && next };
}
