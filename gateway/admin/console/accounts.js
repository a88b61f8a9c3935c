// Accounts, their access keys, and how well each SLA profile is served.

import { call, get, post, profileChoices } from "./api.js";
import { bar } from "./charts.js";
import { denials } from "./denials.js";
import { ask, button, card, empty, field, h, heading, live, table } from "./dom.js";
import * as format from "./format.js";
import { KEY_COLUMNS, createKey, issue, keyCells } from "./keys.js";
import { providers } from "./providers.js";

export async function accounts() {
  const list = await live(
    async (refresh) => (await get("accounts")).map((account) => accountCard(account, refresh)),
    10,
  );
  const actions = [
    button("Create account", () => createAccount().then(list.refresh)),
    button("Create key", () => createKey().then(list.refresh), { kind: "primary" }),
  ];
  return [heading("Accounts", actions), list, await live(providers, 10), await live(denials, 3), await live(attainment, 3)];
}

function accountCard({ name, email, sla, keys }, refresh) {
  const action = (text, work, options) =>
    button(text, () => work().then(refresh), { label: name, ...options });
  const destroy = (verb, what, consequence, path) => () =>
    ask(`${verb} ${what}?`, h("p", consequence), verb, () => call("DELETE", path), { danger: true });
  const rows = keys.map((key) => [
    ...keyCells(key, sla),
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
    rows.length ? table([...KEY_COLUMNS, ""], rows) : empty("It has no keys."),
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
