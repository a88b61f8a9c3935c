// The buckets of all accounts, or those of one key: listing, making and deleting them.

import { get, visitor } from "./api.js";
import { address, ask, button, card, empty, field, h, heading, link, live, table } from "./dom.js";
import * as format from "./format.js";
import { isPublic, namedBuckets, publicBadge, signposts } from "./places.js";
import * as s3 from "./s3.js";
import { texts } from "./xml.js";

export async function buckets() {
  const list = await (visitor.key ? live(bucketsOfKey) : live(allBuckets, 5));
  return [
    heading(
      "Buckets",
      visitor.key && button("Open by name", open),
      button("Create bucket", () => create().then(list.refresh), { kind: "primary" }),
    ),
    list,
  ];
}

async function allBuckets(refresh) {
  const against = (used, quota, unit) => [unit(used), quota != null && h("span.muted", ` of ${unit(quota)}`)];
  const rows = (await get("buckets")).map((bucket) => [
    [link(bucket.name, "browse", { bucket: bucket.name }), bucket.public && h("span.badges", publicBadge())],
    bucket.owner,
    h("span", against(bucket.objects, bucket.quota_objects, format.count)),
    h("span", against(bucket.bytes, bucket.quota_bytes, format.size)),
    bucket.sla ?? "–",
    actions(bucket.name, refresh),
  ]);
  const columns = ["Name", "Owner", ">Objects", ">Size", "SLA profile", ""];
  return card(
    null,
    rows.length
      ? table(columns, rows)
      : empty("There are no buckets yet. Create one here, or with any S3 client."),
  );
}

async function bucketsOfKey(refresh) {
  const listed = await s3.send("GET", s3.url("")).catch(s3.unless(403));
  const names = [...new Set([...texts(listed?.responseXML, "Bucket > Name"), ...namedBuckets()])].sort();
  const rows = names.map((bucket) => {
    const mark = h("span.badges");
    isPublic(bucket).then((isOpen) => isOpen && mark.append(publicBadge()));
    const ways = signposts(bucket).map((way) => h("div", way));
    return [[link(bucket, "browse", { bucket }), mark], ways, actions(bucket, refresh)];
  });
  const none = listed ? "This key's account has no buckets yet." : "This key may not list buckets.";
  return card(
    null,
    rows.length
      ? table(["Name", visitor.key.places.some(({ prefix }) => prefix) ? "This key's places" : " ", ""], rows)
      : empty(`${none} If you know of one that it may use, open it by name.`),
  );
}

function actions(bucket, refresh) {
  return [
    h(
      "a.button.quiet",
      { href: address("settings", { bucket }), "aria-label": `Settings ${bucket}` },
      "Settings",
    ),
    button("Delete", () => remove(bucket).then(refresh), { kind: "quiet", label: bucket }),
  ];
}

function open() {
  const hint = "Such as photos, or photos/2026/ for a folder in it.";
  const input = field("Bucket and folder", "path", { required: true, autocapitalize: "none" }, hint);
  return ask("Open a bucket", input, "Open", ({ path }) => {
    const [bucket, ...rest] = path
      .trim()
      .replace(/^s3:\/\//, "")
      .split("/");
    location.hash = address("browse", { bucket, prefix: rest.join("/") });
  });
}

async function create() {
  const owners = !visitor.key && Object.fromEntries((await get("accounts")).map(({ name }) => [name, name]));
  const fields = [
    field(
      "Name",
      "name",
      { required: true, autocapitalize: "none" },
      "3 to 63 lower-case letters, digits, dots and hyphens.",
    ),
    owners && field("Owner", "owner", { options: owners, value: "root" }),
  ];
  return ask("Create a bucket", fields, "Create", ({ name, owner }) => {
    if (name.includes("/")) throw new Error("A bucket's name has no slash.");
    return s3.send("PUT", s3.url(name.trim(), "", {}, owner));
  });
}

function remove(name) {
  const warning = h(
    "p",
    "Only an empty bucket can be deleted. Its settings and unfinished uploads go with it.",
  );
  return ask(`Delete ${name}?`, warning, "Delete", () => s3.send("DELETE", s3.url(name)), { danger: true });
}
