// The buckets of all accounts: listing, making, configuring and deleting them.

import { call, get, profileChoices } from "./api.js";
import { ask, button, card, empty, field, h, heading, link, live, table } from "./dom.js";
import * as format from "./format.js";
import * as s3 from "./s3.js";

export async function buckets() {
  const list = await live(draw, 5);
  return [
    heading(
      "Buckets",
      button("Create bucket", () => create().then(list.refresh), { kind: "primary" }),
    ),
    list,
  ];
}

export async function configure(name) {
  const [all, profiles, answer] = await Promise.all([
    get("buckets"),
    profileChoices(),
    s3.send("GET", s3.url(name, "", { versioning: "" })),
  ]);
  const bucket = all.find((each) => each.name === name);
  const current = s3.text(answer.responseXML, "Status") ?? "";
  const states = current ? { Enabled: "On", Suspended: "Suspended" } : { "": "Off", Enabled: "On" };
  const shownQuota = bucket.quota_bytes == null ? "" : format.size(bucket.quota_bytes);
  const fields = [
    field(
      "Versioning",
      "versioning",
      { options: states, value: current },
      "Keeps what is overwritten or deleted. Once on, it can only be suspended.",
    ),
    field("Size quota", "bytes", { value: shownQuota, placeholder: "None, or like 500 GB" }),
    field("Object quota", "objects", {
      value: bucket.quota_objects ?? "",
      type: "number",
      min: 0,
      placeholder: "None",
    }),
    field("SLA profile", "sla", { options: profiles, value: bucket.sla }),
  ];
  return ask(`Settings of ${name}`, fields, "Save", async ({ versioning, bytes, objects, sla }) => {
    const quota_bytes = bytes === shownQuota ? undefined : format.parseSize(bytes);
    await call("PATCH", ["buckets", name], {
      quota_bytes,
      quota_objects: objects ? Number(objects) : null,
      sla: sla || null,
    });
    if (versioning === current) return;
    const document = `<VersioningConfiguration><Status>${versioning}</Status></VersioningConfiguration>`;
    await s3.send("PUT", s3.url(name, "", { versioning: "" }), document);
  });
}

async function draw(refresh) {
  const against = (used, quota, unit) => [unit(used), quota != null && h("span.muted", ` of ${unit(quota)}`)];
  const rows = (await get("buckets")).map((bucket) => [
    link(bucket.name, "browse", { bucket: bucket.name }),
    bucket.owner,
    h("span", against(bucket.objects, bucket.quota_objects, format.count)),
    h("span", against(bucket.bytes, bucket.quota_bytes, format.size)),
    bucket.sla ?? "–",
    [
      button("Settings", () => configure(bucket.name).then(refresh), { kind: "quiet", label: bucket.name }),
      button("Delete", () => remove(bucket.name).then(refresh), { kind: "quiet", label: bucket.name }),
    ],
  ]);
  const columns = ["Name", "Owner", ">Objects", ">Size", "SLA profile", ""];
  return card(
    null,
    rows.length
      ? table(columns, rows)
      : empty("There are no buckets yet. Create one here, or with any S3 client."),
  );
}

async function create() {
  const owners = Object.fromEntries((await get("accounts")).map(({ name }) => [name, name]));
  const fields = [
    field(
      "Name",
      "name",
      { required: true, autocapitalize: "none" },
      "3 to 63 lower-case letters, digits, dots and hyphens.",
    ),
    field("Owner", "owner", { options: owners, value: "root" }),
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
