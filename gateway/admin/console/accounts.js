// Accounts, their access keys, and how well each SLA profile is served.

import { call, get, post, profileChoices } from "./api.js";
import { bar } from "./charts.js";
import { ask, badge, button, card, copyable, empty, field, h, heading, live, table, tell } from "./dom.js";
import * as format from "./format.js";

const LIFETIMES = { "": "Never", 1: "After a day", 30: "After 30 days", 365: "After a year" };

export async function accounts() {
  const list = await live(async (refresh) =>
    (await get("accounts")).map((account) => accountCard(account, refresh)),
  );
  const create = button("Create account", () => createAccount().then(list.refresh), { kind: "primary" });
  return [heading("Accounts", create), list, await live(attainment, 3)];
}

function accountCard({ name, email, sla, keys }, refresh) {
  const action = (text, work, options) =>
    button(text, () => work().then(refresh), { label: name, ...options });
  const destroy = (verb, what, consequence, path) => () =>
    ask(`${verb} ${what}?`, h("p", consequence), verb, () => call("DELETE", path), { danger: true });
  const rows = keys.map((key) => [
    [h("code", key.access_key), key.configured && h("span.badges", badge("from the settings"))],
    key.policy
      ? button("Limited by a policy", () => tell("Policy", h("pre", key.policy)), { kind: "link" })
      : "Full",
    key.expires_ms ? format.moment(key.expires_ms) : "Never",
    key.sla ?? sla ?? "–",
    action(
      "Revoke",
      destroy("Revoke", key.access_key, "It stops working for good, as do the links that it signed.", [
        "keys",
        key.access_key,
      ]),
      { kind: "quiet", label: key.access_key },
    ),
  ]);
  const actions = [
    action("Create key", () => createKey(name)),
    action("Profile", () => setProfile(name, sla)),
    name !== "root" &&
      action(
        "Delete",
        destroy("Delete", name, "Its keys are revoked for good. It must own no bucket.", ["accounts", name]),
      ),
  ];
  return card(
    null,
    h("div.heading", h("h2", name, email && h("span.muted", email)), h("div.actions", actions)),
    rows.length
      ? table(["Access key", "Access", "Expires", "SLA profile", ""], rows)
      : empty("It has no keys."),
  );
}

async function issue(title, fields, request) {
  let key;
  if (!(await ask(title, fields, "Create", async (values) => (key = await request(values))))) return;
  const note = h("p", "Copy the secret key now. It is not shown again.");
  await tell(
    `A new key for ${key.account}`,
    copyable("Access key", key.access_key),
    copyable("Secret key", key.secret_key),
    note,
  );
}

async function createAccount() {
  const fields = [
    field("Name", "name", { required: true, autocapitalize: "none" }),
    field("Email", "email", { type: "email", placeholder: "Optional" }),
    field("SLA profile", "sla", { options: await profileChoices() }),
  ];
  const request = ({ name, email, sla }) =>
    post(["accounts"], { name: name.trim(), email: email || null, sla: sla || null });
  return issue("Create an account", fields, request);
}

async function createKey(account) {
  const fields = [
    field("Expires", "days", { options: LIFETIMES }),
    field("SLA profile", "sla", { options: await profileChoices() }),
    field(
      "Policy",
      "policy",
      { rows: 5, class: "code" },
      "A JSON policy document that limits the key. Empty means all that the account may do.",
    ),
  ];
  return issue(`Create a key for ${account}`, fields, ({ days, sla, policy }) =>
    post(["keys"], {
      account,
      sla: sla || null,
      policy: policy.trim() || null,
      expires_ms: days ? Date.now() + days * 86_400_000 : null,
    }),
  );
}

async function setProfile(name, value) {
  const choice = field("SLA profile", "sla", { options: await profileChoices(), value });
  return ask(`Profile of ${name}`, choice, "Save", ({ sla }) =>
    call("PUT", ["accounts", name, "sla"], { sla: sla || null }),
  );
}

async function attainment() {
  const rows = (await get("profiles")).flatMap(({ name, priority, read, write }) =>
    Object.entries({ reads: read, writes: write }).map(
      ([way, { rate, latency_seconds: wait, requests, missed }]) => {
        const objectives = [
          rate && `at least ${format.rate(rate)}`,
          wait && `within ${format.latency(wait)}`,
        ].filter(Boolean);
        const met = 1 - missed / requests;
        const gauge = h(
          "div.gauge",
          bar([{ share: met, tone: met < 0.95 ? "warn" : "good" }]),
          format.percent(met),
        );
        return [
          `${name} ${way}`,
          String(priority),
          format.count(requests),
          objectives.join(", ") || "None",
          objectives.length && requests ? gauge : "–",
        ];
      },
    ),
  );
  return card("SLA attainment", table(["Profile", ">Priority", ">Requests", "Objectives", "Met"], rows));
}
