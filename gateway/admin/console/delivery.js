// The webhooks that get events, the sites that buckets are replicated to, and how far each is behind.

import { call, get, post } from "./api.js";
import { ask, badge, button, card, empty, field, h, heading, link, live, notify, table, tell } from "./dom.js";
import * as format from "./format.js";

const FAILURES_SHOWN = 100;

export async function delivery() {
  const part = await live(async (refresh) => {
    const report = await get("delivery");
    return [replication(report, refresh), sites(report, refresh), webhooks(report, refresh)];
  }, 2);
  const add = (text, dialog) => button(text, () => dialog().then(() => part.refresh()));
  return [heading("Delivery", add("Add site", addSite), add("Add webhook", addWebhook)), part];
}

function replication({ replication: buckets }, refresh) {
  if (!buckets.length) {
    return card("Replication", empty("No bucket is replicated. Add a site, then give a bucket a replication rule."));
  }
  const rows = buckets.map((each) => [
    link(each.bucket, "browse", { bucket: each.bucket }),
    `${each.site}/${each.destination}`,
    h("span", stateOf(each), each.error && h("small.failure", ` ${each.error}`)),
    format.count(each.backlog),
    format.span(each.lag_seconds),
    format.size(each.copied_bytes),
    format.count(each.failed),
    h(
      "div.actions",
      each.failed > 0 && button("Failures", () => failures(each.bucket), { label: each.bucket }),
      button("Compare", () => compare(each.bucket).then(refresh), { label: each.bucket }),
    ),
  ]);
  const compared = buckets.filter((each) => each.comparison).map((each) => h("p.muted", comparison(each)));
  return card("Replication", table(["Bucket", "To", "State", ">Backlog", ">Lag", ">Copied", ">Failed", ""], rows), compared);
}

function stateOf({ error, is_catching_up: isCatchingUp, backlog, failed }) {
  if (error) return badge("stuck", "bad");
  if (isCatchingUp) return badge("catching up", "warn");
  if (backlog) return badge("sending", "good");
  return failed ? badge("incomplete", "warn") : badge("up to date", "good");
}

function comparison({ bucket, comparison: found }) {
  const when = found.ended_ms === null ? "is being compared" : `was compared ${format.ago(found.ended_ms)}`;
  const differing = found.unsent + found.missing + found.changed + found.hidden;
  const queued = found.dry_run ? 0 : found.overwrite ? differing : found.unsent + found.missing;
  const outcome = differing ? `${format.count(differing)} different, ${format.count(queued)} queued` : "no difference";
  const unknown = found.unknown ? `, and the site would not tell about ${format.count(found.unknown)}` : "";
  return `${bucket} ${when}: ${format.plural(found.checked, "version")} checked, ${outcome}${unknown}.`;
}

function compare(bucket) {
  const options = {
    add: "Send what the site lacks",
    dry_run: "Only count what differs",
    overwrite: "Also undo tags and writes made at the site",
  };
  const content = [h("p", "The site is asked about each version."), field("Mode", "mode", { options })];
  return ask(`Compare ${bucket}`, content, "Start", ({ mode }) =>
    post(["replication", bucket, "compare"], { dry_run: mode === "dry_run", overwrite: mode === "overwrite" }),
  );
}

async function failures(bucket) {
  const first = await get("replication", bucket, "failures", { limit: FAILURES_SHOWN });
  const rows = first.map(({ key, version, reason }) => [h("span", key, h("small.muted", ` version ${version}`)), reason]);
  const more = first.length === FAILURES_SHOWN && h("p.muted", `These are the first ${FAILURES_SHOWN}.`);
  return tell(`Not replicated from ${bucket}`, table(["Object", "Reason"], rows), more);
}

function sites({ sites: all }, refresh) {
  if (!all.length) return card("Sites", empty("A site is another S3 server that buckets may be replicated to."));
  const warning = "Nothing more is replicated to it. Nothing is deleted there.";
  const rows = all.map(({ name, url, accounts, buckets, rate }) => [
    name,
    url,
    accounts.join(", "),
    buckets?.join(", ") ?? "Any",
    rate ? format.rate(rate) : "None",
    h("div.actions", controls("sites", name, warning, refresh)),
  ]);
  return card("Sites", table(["Name", "Address", "Accounts", "Buckets there", ">Rate limit", ""], rows));
}

function webhooks({ webhooks: all }, refresh) {
  if (!all.length) return card("Webhooks", empty("A webhook is an address that buckets may send their events to."));
  const rows = all.map((each) => {
    const { name, buckets, backlog } = each;
    const warning = `It has ${format.plural(backlog, "event")} waiting, from ${format.plural(buckets.length, "bucket")}. They are lost, and so are later ones.`;
    const acknowledge = () => post(["webhooks", name, "acknowledge"]).then(refresh);
    return [
      h("span", name, h("small.muted", ` ${each.url}`)),
      h("span", each.error ? [badge("failing", "bad"), h("small.failure", ` ${each.error}`)] : badge("ready", "good")),
      format.count(backlog),
      format.span(each.lag_seconds),
      format.count(each.delivered),
      format.count(each.dropped),
      h(
        "div.actions",
        each.dropped > 0 && button("Acknowledge", acknowledge, { label: name }),
        controls("webhooks", name, warning, refresh),
      ),
    ];
  });
  return card("Webhooks", table(["Name", "State", ">Backlog", ">Lag", ">Delivered", ">Dropped", ""], rows));
}

function controls(kind, name, warning, refresh) {
  const test = () => post([kind, name, "test"]).then(() => notify(`${name} works.`));
  const remove = () => call("DELETE", [kind, name, { force: "true" }]);
  return [
    button("Test", test, { label: name }),
    button("Remove", () => ask(`Remove ${name}?`, h("p", warning), "Remove", remove, { danger: true }).then(refresh), {
      label: name,
    }),
  ];
}

const names = (text) => (text.trim() ? text.split(/[\s,]+/).filter(Boolean) : null);
const secretField = (label, name, hint, required = false) =>
  field(label, name, { type: "password", autocomplete: "new-password", required }, hint);
const certificateField = () =>
  field("Certificate", "ca", { rows: 2, placeholder: "Trust the system's authorities" }, "As PEM, if it signs its own.");

async function define(kind, name, { accounts, ca, ...rest }) {
  if ((await get("delivery"))[kind].some((each) => each.name === name)) throw new Error(`The name ${name} is taken.`);
  return call("PUT", [kind, name], { ...rest, accounts: names(accounts), ca: ca.trim() || null });
}

function addWebhook() {
  const content = [
    field("Name", "name", { required: true }, "A bucket names it as the queue arn:aws:sqs:::NAME."),
    field("Address", "url", { required: true, placeholder: "https://example.com/events" }),
    secretField("Token", "token", "If given, it is sent as a bearer token."),
    secretField("Signing secret", "secret", "If given, each call is signed with it."),
    field("Accounts", "accounts", { placeholder: "All" }, "Those whose buckets may name it, with commas between them."),
    certificateField(),
  ];
  return ask("Add a webhook", content, "Add", ({ name, token, secret, ...rest }) =>
    define("webhooks", name, { ...rest, token: token || null, secret: secret || null }),
  );
}

function addSite() {
  const content = [
    field("Name", "name", { required: true }, "A bucket names it as the role arn:aws:iam:::role/NAME."),
    field("Address", "url", { required: true, placeholder: "https://s3.example.com" }),
    field("Access key", "access_key", { required: true, autocomplete: "off" }),
    secretField("Secret key", "secret_key", "It is kept encrypted.", true),
    field("Accounts", "accounts", { placeholder: "root" }, "Those whose buckets may be replicated to it."),
    field("Buckets there", "buckets", { placeholder: "Any" }, "The only ones that may be written to."),
    field("Rate limit", "rate", { placeholder: "None" }, "Such as 50 MB/s."),
    certificateField(),
  ];
  return ask("Add a site", content, "Add", ({ name, buckets, rate, ...rest }) =>
    define("sites", name, { ...rest, buckets: names(buckets), rate: format.parseSize(rate.replace(/\/s\s*$/, "")) }),
  );
}
