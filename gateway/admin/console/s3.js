// Speaks S3 through the gateway's relay, which acts as the bucket's owner.

import { proof, ticket } from "./api.js";

const PART = 256 << 20;

export function url(bucket, key = "", query = {}, account = "") {
  const given = Object.entries(query).filter(([, value]) => value != null);
  const parameters = given.map((pair) => pair.map(encodeURIComponent).join("=")).join("&");
  const path = `/${encodeURIComponent(bucket)}${key && `/${encodeURIComponent(key)}`}`;
  const target = parameters ? `${path}?${parameters}` : path;
  return `console/s3?${new URLSearchParams(account ? { target, account } : { target })}`;
}

export const downloadUrl = (...target) => `${url(...target)}&${new URLSearchParams({ ticket: ticket() })}`;

/** Resolves to the finished request. Its `responseXML` is parsed by the browser, inertly. */
export function send(method, address, body, { type, onprogress } = {}) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open(method, address);
    request.overrideMimeType("application/xml");
    const headers = type ? { ...proof(), "Content-Type": type } : proof();
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    request.upload.onprogress = (event) => onprogress?.(event.loaded);
    request.onerror = () => reject(new Error("The connection to the gateway broke."));
    request.onload = () => {
      if (request.status < 300) return resolve(request);
      if (request.status === 401) dispatchEvent(new Event("logged-out"));
      const fallback =
        request.status === 404 ? "There is no such bucket." : `The gateway answered ${request.status}.`;
      reject(new Error(text(request.responseXML, "Message") ?? fallback));
    };
    request.send(body);
  });
}

export const text = (parent, name) => parent?.querySelector(name)?.textContent;

/** One page of folders and objects, or of all their versions. `next` continues it. */
export async function list(bucket, prefix, withVersions, marker = {}) {
  const kind = withVersions ? { versions: "" } : { "list-type": 2 };
  const query = { ...kind, prefix, delimiter: "/", "max-keys": 200, "encoding-type": "url", ...marker };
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
  const folders = [...page.querySelectorAll("CommonPrefixes > Prefix")].map((folder) =>
    decode(folder.textContent),
  );
  const next = withVersions
    ? {
        "key-marker": decode(text(page, "NextKeyMarker")),
        "version-id-marker": text(page, "NextVersionIdMarker") || null,
      }
    : { "continuation-token": text(page, "NextContinuationToken") };
  return { folders, objects, next: text(page, "IsTruncated") === "true" && next };
}

export async function upload(bucket, key, file, onprogress) {
  const type = file.type || "application/octet-stream";
  if (file.size <= PART) return send("PUT", url(bucket, key), file, { type, onprogress });
  const started = await send("POST", url(bucket, key, { uploads: "" }), null, { type });
  const uploadId = text(started.responseXML, "UploadId");
  try {
    let parts = "";
    for (let start = 0, partNumber = 1; start < file.size; start += PART, partNumber++) {
      const options = { onprogress: (sent) => onprogress(start + sent) };
      const part = await send(
        "PUT",
        url(bucket, key, { partNumber, uploadId }),
        file.slice(start, start + PART),
        options,
      );
      parts += `<Part><PartNumber>${partNumber}</PartNumber><ETag>${part.getResponseHeader("ETag")}</ETag></Part>`;
    }
    return await send(
      "POST",
      url(bucket, key, { uploadId }),
      `<CompleteMultipartUpload>${parts}</CompleteMultipartUpload>`,
    );
  } catch (error) {
    await send("DELETE", url(bucket, key, { uploadId })).catch(() => {});
    throw error;
  }
}
