// A bucket's settings. Each is read by itself, since a key may have the right to some and not to others.

import { call, get, profileChoices, visitor } from "./api.js";
import { ask, button, copyButton, facts, field, h, heading, live } from "./dom.js";
import * as format from "./format.js";
import { isPublic, publicBadge, trail } from "./places.js";
import { cors, lifecycle } from "./rules.js";
import * as s3 from "./s3.js";
import { website } from "./website.js";
import { leaf, parent, text } from "./xml.js";

const MODES = { "": "None", GOVERNANCE: "Governance", COMPLIANCE: "Compliance" };

export async function settings({ bucket }) {
  if (!bucket) throw new Error("The address names no bucket.");
  return live(async (refresh) => {
    const action = (name, work, kind) => button(name, () => work().then(refresh), { kind });
    async function section(title, read) {
      const { actions, content } = await read(bucket, action).catch((error) => ({
        content: h(error.status === 403 ? "p.muted" : "p.failure", error.message),
      }));
      const top = h("div.heading", h("h2", title), h("div.actions", actions));
      return h("section.card", { "aria-label": title }, top, content);
    }
    const sections = (readers) =>
      Promise.all(Object.entries(readers).map(([title, read]) => read && section(title, read)));
    const [isOpen, small, wide] = await Promise.all([
      isPublic(bucket),
      sections({
        Versioning: editable(versioning),
        Limits: !visitor.key && editable(limits),
        "Object Lock": editable(lock),
        Encryption: editable(encryption),
        Website: editable(website),
      }),
      sections({ Policy: editable(policy, "Edit"), Lifecycle: lifecycle, CORS: cors }),
    ]);
    return [
      trail(bucket, ""),
      heading([`Settings of ${bucket}`, isOpen && publicBadge()]),
      isOpen && h("p.warning", "This bucket is public: its policy or its ACL lets everyone in."),
      h("div.columns", small),
      wide,
    ];
  });
}

/**
 * A section with one form. `read` gives the setting as `stored`, as `content` and as a `form`. It is asked again when
 * the form opens and when it is saved, since the page may be old.
 */
function editable(read, name = "Change") {
  return async (bucket, action) => {
    async function open() {
      const { stored, form } = await read(bucket);
      const { title, fields, verb = "Save", save } = await form();
      return ask(title, fields, verb, async (values) => {
        s3.requireUnchanged(stored, (await read(bucket)).stored);
        await save(values);
      });
    }
    const { content, copy } = await read(bucket);
    return { actions: [copy, action(name, open)], content };
  };
}

async function versioning(bucket) {
  const current = text((await s3.setting(bucket, "versioning")).responseXML, "Status") ?? "";
  const options = current ? { Enabled: "On", Suspended: "Suspended" } : { "": "Off", Enabled: "On" };
  const hint = "Keeps what is overwritten or deleted. Once on, it can only be suspended.";
  const save = ({ state }) =>
    state !== current &&
    s3.set(bucket, "versioning", parent("VersioningConfiguration", leaf("Status", state)));
  const fields = field("State", "state", { options, value: current }, hint);
  return {
    stored: current,
    form: () => ({ title: "Change versioning", fields, save }),
    content: facts([{ name: "State", value: options[current] }]),
  };
}

async function limits(name) {
  const bucket = (await get("buckets")).find((each) => each.name === name);
  if (!bucket) throw new Error("There is no such bucket.");
  const shownQuota = bucket.quota_bytes == null ? "" : format.size(bucket.quota_bytes);
  async function form() {
    const fields = [
      field("Size quota", "bytes", { value: shownQuota, placeholder: "None, or like 500 GB" }),
      field("Object quota", "objects", {
        value: bucket.quota_objects ?? "",
        type: "number",
        min: 0,
        placeholder: "None",
      }),
      field("SLA profile", "sla", { options: await profileChoices(), value: bucket.sla }),
    ];
    const save = ({ bytes, objects, sla }) =>
      call("PATCH", ["buckets", name], {
        quota_bytes: bytes === shownQuota ? undefined : format.parseSize(bytes),
        quota_objects: objects ? Number(objects) : null,
        sla: sla || null,
      });
    return { title: "Change the limits", fields, save };
  }
  const content = facts([
    { name: "Size quota", value: shownQuota || "None" },
    {
      name: "Object quota",
      value: bucket.quota_objects == null ? "None" : format.count(bucket.quota_objects),
    },
    { name: "SLA profile", value: bucket.sla ?? "None" },
  ]);
  return { stored: JSON.stringify([bucket.quota_bytes, bucket.quota_objects, bucket.sla]), form, content };
}

async function lock(bucket) {
  const { responseXML: current, responseText: stored } = (await s3.setting(bucket, "object-lock")) ?? {};
  const [mode, period] = [text(current, "Mode") ?? "", current?.querySelector("Days, Years")];
  const fields = () => [
    !current && h("p.warning", "Object Lock can never be turned off again. It needs versioning to be on."),
    field(
      "Default retention",
      "mode",
      { options: MODES, value: mode },
      "It protects each new version. Under compliance, nobody can delete one before its time.",
    ),
    field("Period", "length", { type: "number", min: 1, value: period?.textContent ?? "" }),
    field("Unit", "unit", { options: { Days: "Days", Years: "Years" }, value: period?.localName }),
  ];
  function save({ mode, length, unit }) {
    if (Boolean(mode) !== Boolean(length))
      throw new Error("Give both a default retention and a period, or neither.");
    const rule = mode && parent("Rule", parent("DefaultRetention", leaf("Mode", mode), leaf(unit, length)));
    return s3.set(
      bucket,
      "object-lock",
      parent("ObjectLockConfiguration", leaf("ObjectLockEnabled", "Enabled"), rule),
    );
  }
  const time =
    period && format.plural(Number(period.textContent), period.localName === "Days" ? "day" : "year");
  return {
    stored,
    form: () => ({ title: "Change Object Lock", fields: fields(), verb: current ? "Save" : "Turn on", save }),
    content: facts([
      { name: "State", value: current ? "On" : "Off" },
      current && { name: "Default retention", value: mode ? `${MODES[mode]}, ${time}` : "None" },
    ]),
  };
}

async function encryption(bucket) {
  const { responseXML: current, responseText: stored } = (await s3.setting(bucket, "encryption")) ?? {};
  const was = {
    state: text(current, "SSEAlgorithm") ?? "",
    blocked: text(current, "EncryptionType") ?? "NONE",
  };
  const [states, blocks] = [
    { "": "Off", AES256: "On (SSE-S3)" },
    { NONE: "Allowed", "SSE-C": "Refused" },
  ];
  const fields = () => [
    field(
      "By default",
      "state",
      { options: states, value: was.state },
      "Objects that are there now stay as they are.",
    ),
    field("Customers' keys (SSE-C)", "blocked", { options: blocks, value: was.blocked }),
  ];
  async function save({ state, blocked }) {
    // Only removing the whole setting ends the default.
    if (!state && (was.state || blocked === "NONE")) await s3.set(bucket, "encryption", null);
    if (!state && blocked === "NONE") return;
    const bucketKey = text(current, "BucketKeyEnabled");
    const rule = parent(
      "Rule",
      state && parent("ApplyServerSideEncryptionByDefault", leaf("SSEAlgorithm", state)),
      bucketKey && leaf("BucketKeyEnabled", bucketKey),
      parent("BlockedEncryptionTypes", leaf("EncryptionType", blocked)),
    );
    await s3.set(bucket, "encryption", parent("ServerSideEncryptionConfiguration", rule));
  }
  return {
    stored,
    form: () => ({ title: "Change encryption", fields: fields(), save }),
    content: facts([
      { name: "By default", value: states[was.state] },
      { name: "Customers' keys (SSE-C)", value: blocks[was.blocked] },
    ]),
  };
}

async function policy(bucket) {
  const stored = (await s3.setting(bucket, "policy"))?.responseText;
  const shown = !stored || stored.includes("\n") ? (stored ?? "") : indented(JSON.parse(stored));
  function form() {
    const input = field(
      "JSON",
      "document",
      { rows: 16, class: "code", value: shown },
      "Leave it empty to remove the policy.",
    );
    const area = input.querySelector("textarea");
    function addPublicRead() {
      const { Statement = [], ...rest } = area.value.trim()
        ? JSON.parse(area.value)
        : { Version: "2012-10-17" };
      const read = {
        Effect: "Allow",
        Principal: "*",
        Action: "s3:GetObject",
        Resource: `arn:aws:s3:::${bucket}/*`,
      };
      area.value = indented({ ...rest, Statement: [Statement, read].flat() });
    }
    const fields = [
      input,
      h("p", button("Add a statement that lets anyone read", addPublicRead, { kind: "link" })),
    ];
    const save = ({ document }) => s3.set(bucket, "policy", document.trim());
    return { title: "Edit the policy", fields, save };
  }
  return {
    stored,
    form,
    copy: stored && copyButton("Policy", shown, "plain"),
    content: stored ? h("pre", { tabindex: 0 }, shown) : h("p.muted", "There is no policy."),
  };
}

const indented = (value) => JSON.stringify(value, null, 2);
