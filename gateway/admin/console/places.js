// Ways to buckets and folders: the trail above a page, the mark of a public bucket, and where a key's policy points.

import { get, visitor } from "./api.js";
import { badge, h, link } from "./dom.js";
import * as s3 from "./s3.js";
import { text } from "./xml.js";

export const folderOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);

export function trail(bucket, prefix, ...after) {
  const folders = prefix.split("/").slice(0, -1);
  const steps = folders.map((folder, i) =>
    link(folder || "(empty)", "browse", { bucket, prefix: `${folders.slice(0, i + 1).join("/")}/` }),
  );
  return h(
    "div.trail",
    link("Buckets", "buckets"),
    [link(bucket, "browse", { bucket }), ...steps].map((step) => [" / ", step]),
    after,
  );
}

export function publicBadge(words = "Public") {
  const mark = badge(words, "bad");
  mark.title = "Its policy or its ACL lets everyone in.";
  return mark;
}

/** False also where a key may not ask. */
export async function isPublic(bucket) {
  if (!visitor.key) return (await get("buckets")).some((each) => each.name === bucket && each.public);
  const says = async (name, ...elements) => {
    const answer = await s3.setting(bucket, name).catch(() => null);
    return elements.every((element) => text(answer?.responseXML, element) === "true");
  };
  return (
    (await says("policyStatus", "IsPublic")) &&
    !(await says("publicAccessBlock", "RestrictPublicBuckets", "IgnorePublicAcls"))
  );
}

/** The buckets that the key's policy names in full. */
export const namedBuckets = () =>
  visitor.key.places.map(({ bucket }) => bucket).filter((name) => !/[*?]/.test(name));

/** Links to the places below `prefix` that the key's policy names. */
export function signposts(bucket, prefix = "") {
  const isBelow = (place) =>
    fits(place.bucket, bucket) && place.prefix.startsWith(prefix) && place.prefix !== prefix;
  const places = new Map((visitor.key?.places ?? []).filter(isBelow).map((place) => [place.prefix, place]));
  return [...places.values()].map(({ prefix, is_object }) =>
    is_object
      ? link(prefix, "object", { bucket, key: prefix })
      : link(prefix.endsWith("/") ? prefix : `${prefix}…`, "browse", { bucket, prefix }),
  );
}

function fits(pattern, name) {
  const source = pattern
    .replace(/[^\w*?-]/g, "\\$&")
    .replaceAll("?", ".")
    .replace(/\*+/g, ".*");
  return new RegExp(`^${source}$`).test(name);
}
