// A bucket's lifecycle and CORS rules. A form adds the common ones, and the XML can say all the rest.

import { ask, badge, button, field, h, table } from "./dom.js";
import * as format from "./format.js";
import * as s3 from "./s3.js";
import { leaf, parent, print, text, texts } from "./xml.js";

const DAYS = { type: "number", min: 1, placeholder: "Never" };
const words = (list) => list.split(/[\s,]+/).filter(Boolean);

const LIFECYCLE = {
  name: "lifecycle",
  title: "lifecycle",
  root: "LifecycleConfiguration",
  columns: ["Rule", "Applies to", "Does"],
  describe: (rule) => [
    [text(rule, "ID"), text(rule, "Status") !== "Enabled" && h("span.badges", badge("off"))],
    describeFilter(rule),
    [...rule.children].map(describeStep).map((step) => step && h("div", step)),
  ],
  fields: () => [
    field("Name", "id", { required: true }),
    field("Prefix", "prefix", { placeholder: "The whole bucket", autocapitalize: "none" }),
    field(
      "Days until objects expire",
      "expire",
      DAYS,
      "This also applies to the objects that are there now.",
    ),
    field("Days until older versions are deleted", "older", DAYS),
    field("Days until unfinished uploads are dropped", "abort", DAYS),
  ],
  write: ({ id, prefix, expire, older, abort }) =>
    parent(
      "Rule",
      leaf("ID", id),
      leaf("Status", "Enabled"),
      parent("Filter", leaf("Prefix", prefix)),
      expire && parent("Expiration", leaf("Days", expire)),
      older && parent("NoncurrentVersionExpiration", leaf("NoncurrentDays", older)),
      abort && parent("AbortIncompleteMultipartUpload", leaf("DaysAfterInitiation", abort)),
    ),
};

const CORS = {
  name: "cors",
  title: "CORS",
  root: "CORSConfiguration",
  columns: ["Origins", "Methods", "Allowed headers", "Exposed headers"],
  describe: (rule) =>
    ["AllowedOrigin", "AllowedMethod", "AllowedHeader", "ExposeHeader"].map(
      (name) => texts(rule, name).join(", ") || "–",
    ),
  fields: () => [
    field(
      "Origins",
      "origins",
      { required: true, placeholder: "https://app.example.com" },
      "Separate several with commas.",
    ),
    field(
      "Methods",
      "methods",
      { required: true, value: "GET, HEAD" },
      "Any of GET, HEAD, PUT, POST and DELETE.",
    ),
    field("Allowed headers", "allowed", { value: "*" }),
    field("Exposed headers", "exposed", { value: "ETag" }),
  ],
  write: ({ origins, methods, allowed, exposed }) =>
    parent(
      "CORSRule",
      words(origins).map((origin) => leaf("AllowedOrigin", origin)),
      words(methods.toUpperCase()).map((method) => leaf("AllowedMethod", method)),
      words(allowed).map((name) => leaf("AllowedHeader", name)),
      words(exposed).map((name) => leaf("ExposeHeader", name)),
    ),
};

export const lifecycle = (bucket, action) => section(LIFECYCLE, bucket, action);
export const cors = (bucket, action) => section(CORS, bucket, action);

async function section({ name, title, root, columns, describe, fields, write }, bucket, action) {
  const read = async () => [
    ...((await s3.setting(bucket, name))?.responseXML.documentElement.children ?? []),
  ];
  const printed = (rules) => rules.map((rule) => print(rule, "  "));
  const whole = (rules) => (rules.length ? [`<${root}>`, ...rules, `</${root}>`].join("\n") : "");
  // S3 replaces all rules at once, so they are read again, lest one that came meanwhile be lost.
  const change = async (edit) => s3.set(bucket, name, whole(edit(printed(await read()))));
  const add = () =>
    ask(`Add a ${title} rule`, fields(), "Add", (form) => change((all) => [...all, write(form)]));
  function remove(rule) {
    const without = (all) => all.filter((each) => each !== printed([rule])[0]);
    return ask(`Remove this ${title} rule?`, h("pre", print(rule)), "Remove", () => change(without), {
      danger: true,
    });
  }
  async function edit() {
    const stored = whole(printed(await read()));
    const attributes = { rows: 16, class: "code", value: stored };
    const input = field("XML", "document", attributes, "Leave it empty to remove all rules.");
    return ask(`Edit the ${title} rules`, input, "Save", async ({ document }) => {
      s3.requireUnchanged(stored, whole(printed(await read())));
      await s3.set(bucket, name, document.trim());
    });
  }
  const rows = (await read()).map((rule) => [
    ...describe(rule),
    action("Remove", () => remove(rule), "quiet"),
  ]);
  return {
    actions: [action("Add rule", add), action("Edit as XML", edit)],
    content: rows.length ? table([...columns, ""], rows) : h("p.muted", "There are no rules."),
  };
}

function describeFilter(rule) {
  const [prefix, least, most] = ["Prefix", "ObjectSizeGreaterThan", "ObjectSizeLessThan"].map((it) =>
    text(rule, it),
  );
  const tests = [
    prefix && `${prefix}…`,
    ...[...rule.querySelectorAll("Tag")].map((tag) => `tag ${text(tag, "Key")}=${text(tag, "Value")}`),
    least && `over ${format.size(Number(least))}`,
    most && `under ${format.size(Number(most))}`,
  ];
  return tests.filter(Boolean).join(", ") || "Everything";
}

function describeStep(step) {
  const [days, date] = [text(step, "Days, NoncurrentDays, DaysAfterInitiation"), text(step, "Date")];
  const [tier, kept] = [text(step, "StorageClass"), text(step, "NewerNoncurrentVersions")];
  const when = date ? `on ${date.slice(0, 10)}` : `after ${format.plural(Number(days), "day")}`;
  const older = kept ? `older versions but the newest ${kept}` : "older versions";
  const ofMarkers = text(step, "ExpiredObjectDeleteMarker") === "true" && "Removes lone delete markers";
  return {
    Expiration: days || date ? `Expires objects ${when}` : ofMarkers,
    Transition: `Moves objects to ${tier} ${when}`,
    NoncurrentVersionExpiration: `Deletes ${older} ${when}`,
    NoncurrentVersionTransition: `Moves ${older} to ${tier} ${when}`,
    AbortIncompleteMultipartUpload: `Drops unfinished uploads ${when}`,
  }[step.localName];
}
