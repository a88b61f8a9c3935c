// A bucket's settings as a website.

import { facts, field } from "./dom.js";
import * as s3 from "./s3.js";
import { leaf, parent, print, text } from "./xml.js";

export async function website(bucket) {
  const { responseXML: current, responseText: stored } = (await s3.setting(bucket, "website")) ?? {};
  const [index, error, elsewhere] = ["Suffix", "ErrorDocument Key", "RedirectAllRequestsTo HostName"].map((name) =>
    text(current, name),
  );
  const rules = current?.querySelector("RoutingRules");
  const fields = () => [
    field("Index page", "index", { value: index ?? "", placeholder: "Off" }, "Such as index.html. Visitors see only what anyone may read."),
    field("Error page", "error", { value: error ?? "", placeholder: "None" }, "Such as 404.html."),
  ];
  function save({ index, error }) {
    const parts = [
      parent("IndexDocument", leaf("Suffix", index)),
      error && parent("ErrorDocument", leaf("Key", error)),
      rules && print(rules),
    ];
    return s3.set(bucket, "website", index && parent("WebsiteConfiguration", parts));
  }
  const content = facts([
    elsewhere ? { name: "Redirects to", value: elsewhere } : { name: "Index page", value: index ?? "Off" },
    error && { name: "Error page", value: error },
    rules && { name: "Redirect rules", value: rules.children.length },
  ]);
  return { stored, content, form: () => ({ title: "Change the website", fields: fields(), save }) };
}
