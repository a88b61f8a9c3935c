// What the store does by itself: its background jobs, and the log of what it decided and why.

import { get, post } from "./api.js";
import { badge, button, card, empty, h, heading, link, live, table, tell } from "./dom.js";
import * as format from "./format.js";
import { progress } from "./progress.js";

export async function activity({ by }) {
  return [heading("Activity"), await live(jobs, 2), await live(() => decisions(by), 3)];
}

async function jobs(refresh) {
  const rows = (await get("jobs")).map((job) => {
    const toggle = () => post(["jobs", job.name, job.paused ? "resume" : "pause"]).then(refresh);
    const control =
      job.pausable && button(job.paused ? "Resume" : "Pause", toggle, { kind: "quiet", label: job.name });
    return h(
      "li",
      h("b", job.name),
      state(job),
      control,
      h("small", job.error ?? job.doing ?? job.description),
      job.progress && progress(job.progress, `Progress of ${job.name}`),
    );
  });
  return card("Background jobs", h("ul.jobs", rows));
}

function state({ paused, error, elsewhere, doing, progress }) {
  if (paused) return badge("paused", "warn");
  if (error) return badge("failing", "bad");
  if (elsewhere) return badge("on another gateway");
  return doing || progress ? badge("working", "good") : badge("on");
}

async function decisions(by) {
  const rows = (await get("decisions", { by, limit: 50 })).map(({ time_ms, by, who, summary, inputs }) => {
    const why = () =>
      tell("The figures behind it", h("p", summary), h("pre", JSON.stringify(inputs, null, 2)));
    return [
      summary,
      h("span", link(by, "activity", { by }), who && h("small.muted", ` ${who}`)),
      h("time", { title: format.moment(time_ms) }, format.ago(time_ms)),
      inputs && button("Why", why, { kind: "quiet" }),
    ];
  });
  return card(
    null,
    h("div.heading", h("h2", by ? `Decisions of ${by}` : "Decisions"), by && link("Show all", "activity")),
    rows.length ? table(["Decision", "By", "When", ""], rows) : empty("Nothing has needed deciding yet."),
  );
}
