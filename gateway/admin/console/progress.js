// How far a job or a drain has come, and the time that it has left.

import { h } from "./dom.js";
import * as format from "./format.js";

export function progress({ done, total, unit, seconds_left: seconds, at_most: atMost }, label) {
  const bound = atMost ? "at most " : "";
  const whole = unit === "bytes" ? format.size(total) : format.plural(total, unit.slice(0, -1));
  // Rounded down, so that only finished work shows 100%.
  const percent = Math.floor((100 * done) / (total || 1));
  return h(
    "div.progress",
    h("progress", { "aria-label": label, max: total || 1, value: done }),
    h("span", `${percent}% of ${bound}${whole}`),
    seconds !== null && h("span", `${bound || "about "}${format.span(seconds)} left`),
  );
}
