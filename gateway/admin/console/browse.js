// One folder of a bucket.

import { downloadArchive } from "./actions.js";
import { address, ask, button, copyButton, field, h, heading } from "./dom.js";
import { listing } from "./listing.js";
import { folderOf, isPublic, publicBadge, trail } from "./places.js";
import * as s3 from "./s3.js";
import { dropZone } from "./uploads.js";

export async function browse({ bucket = "", prefix = "", versions }) {
  if (!bucket) throw new Error("The address names no bucket.");
  const folder = folderOf(prefix);
  const [list, isOpen] = await Promise.all([listing({ bucket, prefix, versions }), isPublic(bucket)]);
  const goTo = (changes) => (location.hash = address("browse", { bucket, prefix, versions, ...changes }));
  const whole = [{ key: folder, isFolder: true }];
  return [
    trail(bucket, folder, copyButton("S3 address", `s3://${bucket}/${folder}`)),
    heading(
      [folder.split("/").at(-2) ?? bucket, isOpen && publicBadge(folder ? "Public bucket" : "Public")],
      button("Download all", () => downloadArchive(bucket, folder, whole)),
      button(versions ? "Hide versions" : "Show versions", () => goTo({ versions: versions ? "" : "all" })),
      h("a.button", { href: address("settings", { bucket }) }, "Settings"),
    ),
    dropZone(
      bucket,
      folder,
      list.reload,
      button("New folder", () => createFolder(bucket, folder, goTo)),
    ),
    list,
  ];
}

function createFolder(bucket, folder, goTo) {
  const input = field("Name", "name", { required: true, autocapitalize: "none" });
  return ask("Create a folder", input, "Create", async ({ name }) => {
    const trimmed = name.trim().replace(/^\/+|\/+$/g, "");
    if (!trimmed) throw new Error("A folder needs a name.");
    const prefix = `${folder}${trimmed}/`;
    await s3
      .send("PUT", s3.url(bucket, prefix), null, { headers: { "If-None-Match": "*" } })
      .catch(s3.unless(412));
    goTo({ prefix });
  });
}
