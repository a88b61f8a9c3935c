// The requests that this gateway has denied, and why.

import { get } from "./api.js";
import { card, empty, h, table } from "./dom.js";
import * as format from "./format.js";

export async function denials() {
  const [latest, accounts] = await Promise.all([get("denials", { limit: 25 }), get("accounts")]);
  const names = new Map(accounts.flatMap(({ keys }) => keys.map((key) => [key.access_key, key.name])));
  const rows = latest.map((denial) => {
    const { access_key: id, operation, bucket, key, time_ms } = denial;
    const request = [operation, [bucket, key].filter(Boolean).join("/")].join(" ").trim();
    return [
      [denial.reason, h("div", h("small", `${request} · request ${denial.request_id}`))],
      [names.get(id) ?? (id ? h("code", id) : (denial.account ?? "–")), h("div", h("small", denial.client))],
      format.count(denial.count),
      h("time", { title: format.moment(time_ms) }, format.ago(time_ms)),
    ];
  });
  return card(
    "Denied requests",
    rows.length
      ? table(["Reason", "From", ">Times", "Last"], rows)
      : empty("This gateway has denied no request since it started."),
  );
}
