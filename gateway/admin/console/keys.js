// Access keys: how one is shown, and the dialog that makes one.

import { get, post, profileChoices } from "./api.js";
import { ask, badge, button, copyable, field, h, tell } from "./dom.js";
import * as format from "./format.js";

export const KEY_COLUMNS = ["Key", "Access", "Last used", "Expires", "SLA profile"];

const ACCESS = { read: "Read", write: "Write", "read-write": "Read and write" };
// An object lists keys that are whole numbers first, which would make one of them the default.
const LIFETIMES = { never: "Never", "1d": "After a day", "30d": "After 30 days", "365d": "After a year" };
const ORIGINS = { generated: "Generate new ones", given: "Keep existing ones" };

export function keyCells(key, accountSla) {
  const hasExpired = key.expires_ms && key.expires_ms <= Date.now();
  const badges = [key.configured && badge("from the settings"), hasExpired && badge("expired", "bad")];
  const access = key.bucket
    ? `${ACCESS[key.access] ?? key.access}: ${key.bucket}/${key.prefix ?? ""}`
    : "Limited by a policy";
  const policy = button(access, () => tell("Policy", h("pre", indented(key.policy))), { kind: "link" });
  Object.assign(policy.style, { whiteSpace: "normal", textAlign: "left", overflowWrap: "anywhere" });
  return [
    [key.name && h("div", key.name), h("code", key.access_key), h("span.badges", badges)],
    key.policy ? policy : "Full",
    key.last_used_ms
      ? h("time", { title: format.moment(key.last_used_ms) }, format.ago(key.last_used_ms))
      : "Not seen",
    key.expires_ms ? format.moment(key.expires_ms) : "Never",
    key.sla ?? accountSla ?? "–",
  ];
}

/** Asks for `fields`, and shows the key that `request` makes of them. */
export async function issue(title, fields, request) {
  let key;
  if (!(await ask(title, fields, "Create", async (values) => (key = await request(values))))) return;
  await tell(
    `A new key for ${key.account}`,
    copyable("Access key", key.access_key),
    key.secret_key && copyable("Secret key", key.secret_key),
    key.notes.map((note) => h("p", note)),
    h(
      "p",
      key.secret_key ? "Copy the secret key now. It is not shown again." : "It has the secret that you gave.",
      key.expires_ms ? ` It expires on ${format.moment(key.expires_ms)}.` : " It never expires.",
    ),
  );
}

/** Without an account, the key is limited, and belongs to the owner of what it is limited to. */
export async function createKey(account) {
  const [buckets, profiles] = await Promise.all([get("buckets"), profileChoices()]);
  const own = buckets.filter(({ owner }) => !account || owner === account);
  const reaches = {
    ...(account && { account: `All that ${account} may do` }),
    bucket: "One bucket or folder",
    policy: "What a policy allows",
    minio: "What a policy from MinIO allows",
  };
  const plain = { autocapitalize: "none", autocomplete: "off" };
  const document = { rows: 5, class: "code", required: true };
  const fields = [
    field("Name", "name", { placeholder: "What the key is for", maxlength: 100, autocomplete: "off" }),
    choice(field("Reach", "reach", { options: reaches }), {
      bucket: [
        h(
          "div.pairs",
          field("Bucket", "bucket", { ...plain, required: true, list: "key-buckets" }),
          field("Folder", "prefix", { ...plain, placeholder: "Optional" }),
        ),
        h(
          "datalist",
          { id: "key-buckets" },
          own.map(({ name }) => h("option", { value: name })),
        ),
        field(
          "Permission",
          "access",
          { options: ACCESS },
          "Write can upload and list, but neither download nor delete.",
        ),
      ],
      policy: field("Policy", "policy", document, "A JSON document. It narrows what the account may do."),
      minio: [
        field(
          "Exported policy",
          "minio_policy",
          document,
          "What “mc admin policy info” prints, or policies.json of an IAM export.",
        ),
        h(
          "div.pairs",
          field("Policy in the export", "minio_policy_name", { ...plain, placeholder: "If it has several" }),
          field("MinIO user", "minio_user", { ...plain, placeholder: "For ${aws:username}" }),
        ),
      ],
    }),
    choice(field("Id and secret", "origin", { options: ORIGINS }), {
      given: h(
        "div.pairs",
        field("Existing id", "access_key", { ...plain, required: true, minlength: 3 }),
        field("Existing secret", "secret_key", {
          type: "password",
          required: true,
          minlength: 8,
          autocomplete: "new-password",
        }),
      ),
    }),
    h(
      "div.pairs",
      field("Expires", "lifetime", { options: LIFETIMES }),
      field("SLA profile", "sla", { options: profiles }),
    ),
  ];
  async function request({ reach, origin, lifetime, ...texts }) {
    const given = Object.entries(texts).map(([name, text]) => [name, text && text.trim()]);
    const expires_ms = lifetime === "never" ? null : Date.now() + parseInt(lifetime, 10) * 86_400_000;
    // Spaces alone are sent, and refused: to leave out a policy or a folder would widen the key.
    const body = Object.fromEntries(given.filter(([name]) => texts[name] !== ""));
    return { ...(await post(["keys"], { account, expires_ms, ...body })), expires_ms };
  }
  return issue(account ? `Create a key for ${account}` : "Create a key", fields, request);
}

/** A select, and after it the fields of its chosen option. The others are not in the form. */
function choice(selector, parts) {
  const [select, shown] = [selector.querySelector("select"), h("div.stack")];
  function show() {
    shown.replaceChildren(...[parts[select.value] ?? []].flat());
    shown.hidden = !parts[select.value];
  }
  select.addEventListener("change", show);
  show();
  return [selector, shown];
}

function indented(policy) {
  return JSON.stringify(JSON.parse(policy.trim()), null, 2);
}
