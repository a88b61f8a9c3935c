// Copies buckets from another S3 server, and shows how far that has come and what it could not carry over.

import { call, get, post } from "./api.js";
import { ask, badge, button, card, empty, facts, field, h, heading, link, live, table } from "./dom.js";
import * as format from "./format.js";

const TONES = { running: "good", done: "good", paused: "warn", stalled: "bad", cancelled: "warn" };
const NOTE_TONES = { failed: "bad", kept: "warn", unsupported: "neutral", adapted: "neutral" };
const NOTES_A_PAGE = 100;

export async function imports({ after }) {
  const part = await live((refresh) => draw(refresh, after), 1);
  const begin = () => start().then(() => part.refresh());
  return [heading("Import", button("New import", begin, { kind: "primary" })), part];
}

async function draw(refresh, after) {
  const report = await get("import");
  if (!report) {
    const text = "Copy the buckets of MinIO or another S3 server here, with their versions, tags, locks and settings.";
    return card(null, empty(text));
  }
  return [progress(report, refresh), report.notes > 0 && (await notes(report, after))];
}

function progress(report, refresh) {
  const { state, total, done, dry_run: isDry } = report;
  const amount = ({ versions, bytes }) => `${format.size(bytes)} in ${format.plural(versions, "version")}`;
  const weight = ({ versions, bytes }) => bytes + versions;
  const isOver = report.ended_ms !== null;
  const bar = total ? { max: weight(total) || 1, value: weight(done) } : {};
  return card(
    null,
    h(
      "div.heading",
      h("h2", report.from, h("span.badges", badge(state, TONES[state]), isDry && badge("dry run"))),
      h("div.actions", actions(report, refresh)),
    ),
    report.error && h("p.failure", `It keeps trying: ${report.error}.`),
    !isOver && h("progress", { "aria-label": "Progress", ...bar }),
    facts([
      { name: "At the source", value: total ? amount(total) : "Not counted yet" },
      { name: isDry ? "To copy" : "Copied", value: amount(report.copied) },
      { name: "Here already", value: amount(report.present) },
      report.updated > 0 && { name: isDry ? "To update" : "Updated", value: format.plural(report.updated, "version") },
      { name: "Failures", value: format.count(report.failed) },
      isOver && report.incomplete.length > 0 && { name: "Not complete", value: report.incomplete.join(", ") },
      report.bucket && { name: "At bucket", value: report.bucket },
      !isOver && { name: "Rate", value: format.rate(report.bytes_per_second) },
      report.rate && { name: "Limit", value: format.rate(report.rate) },
      !isOver && { name: "Time left", value: format.span(report.seconds_left) },
      { name: isOver ? "Ended" : "Started", value: format.moment(report.ended_ms ?? report.started_ms) },
    ]),
  );
}

function actions({ state, ended_ms }, refresh) {
  const confirmed = (verb, title, text, act) =>
    button(verb, () => ask(title, h("p", text), `${verb} import`, act, { danger: true }).then(refresh));
  if (ended_ms !== null) {
    const text =
      "No object is deleted. But a later import would bring back objects that were deleted here, and would not " +
      "update any. Do this once the source is gone.";
    return confirmed("Forget", "Forget what was imported?", text, () => call("DELETE", ["import"]));
  }
  const [verb, action] = state === "paused" ? ["Resume", "resume"] : ["Pause", "pause"];
  return [
    button(verb, () => post(["jobs", "import", action]).then(refresh)),
    confirmed("Stop", "Stop the import?", "What it has copied stays.", () => post(["import", "cancel"])),
  ];
}

async function notes(report, after) {
  const page = await get("import", "notes", { after, limit: NOTES_A_PAGE });
  const rows = page.notes.map(({ kind, bucket, key, version, reason }) => [
    h("span", key === null ? bucket : `${bucket}/${key}`, version && h("small.muted", ` version ${version}`)),
    badge(kind, NOTE_TONES[kind]),
    reason,
  ]);
  return card(
    `Not carried over: ${format.plural(report.notes, "note")}`,
    table(["What", "Kind", "Reason"], rows),
    h("div.actions", after && link("First notes", "imports"), page.next && link("Further notes", "imports", { after: page.next })),
  );
}

async function start() {
  const [accounts, last] = await Promise.all([get("accounts"), get("import")]);
  const owners = Object.fromEntries(accounts.map(({ name }) => [name, name]));
  const modes = { copy: "Copy", dry_run: "Only say what would be copied", quick: "Copy, without rechecking tags and locks" };
  const content = [
    field("Source", "from", { required: true, value: last?.from, placeholder: "http://minio.example.com:9000" }, "Its S3 port, as the gateway reaches it. Nothing is written to it."),
    field("Access key", "access_key", { required: true, autocomplete: "off" }),
    field("Secret key", "secret_key", { required: true, type: "password", autocomplete: "new-password" }, "Kept encrypted, until the import ends."),
    field("Buckets", "buckets", { placeholder: "All" }, "With commas between them."),
    field("Owner", "owner", { options: owners, value: "root" }),
    field("Mode", "mode", { options: modes }),
    field("Rate limit", "rate", { placeholder: "None" }, "Such as 50 MB/s."),
    field("Certificate", "ca", { rows: 2, placeholder: "Trust the system's authorities" }, "As PEM, if the source signs its own."),
  ];
  return ask("New import", content, "Start", ({ mode, buckets, rate, ca, ...rest }) =>
    post(["import"], {
      ...rest,
      buckets: buckets.split(/[\s,]+/).filter(Boolean),
      rate: format.parseSize(rate.replace(/\/s\s*$/, "")),
      ca: ca.trim() || null,
      dry_run: mode === "dry_run",
      quick: mode === "quick",
    }),
  );
}
