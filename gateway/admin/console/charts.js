// Line charts, bars and lanes. Shapes stretch with the page, and labels are ordinary text.

import { h } from "./dom.js";
import * as format from "./format.js";

const COLOURS = 6;

export const colour = (index) => `colour-${index % COLOURS}`;
export const legend = (entries) =>
  h(
    "ul.legend",
    entries.map(({ name, tone }) => h("li", h(`i.${tone}`), name)),
  );

/** Each series has a name, a tone and `points` of [milliseconds, value]; a null value is skipped. */
export function lines(series, unit, leastSeconds = 60) {
  const known = series.map(({ points }) => points.filter(([, value]) => Number.isFinite(value)));
  const all = known.flat();
  const end = Math.max(...series.flatMap(({ points }) => points.map(([time]) => time)), 0);
  const start = Math.min(...series.map(({ points }) => points[0]?.[0] ?? end), end - leastSeconds * 1000);
  // A few outliers are cut off at the top, so that they do not flatten the rest.
  const sorted = all.map(([, value]) => value).sort((a, b) => b - a);
  const highest = sorted[sorted.length > 150 ? Math.floor(sorted.length * 0.03) : 0] ?? 0;
  const top = roundUp(highest);
  const place = ([time, value]) =>
    `${(100 * (time - start)) / (end - start)} ${100 - 100 * Math.min(1, value / top)}`;
  const shapes = known.map((points, i) => {
    const { tone, filled, dashed } = series[i];
    if (points.length < 2)
      return points.map((point) => h(`path.line.dot.${tone}`, { d: `M${place(point)}h0` }));
    const d = `M${points.map(place).join("L")}`;
    const floor = `L${place([points.at(-1)[0], 0])}L${place([points[0][0], 0])}Z`;
    return [
      filled && h(`path.area.${tone}`, { d: d + floor }),
      h(`path.line.${tone}${dashed ? ".dashed" : ""}`, { d }),
    ];
  });
  const names = series.map(({ name, tone }, i) => ({
    tone,
    name: [name, " ", h("b", unit(known[i].at(-1)?.[1]))],
  }));
  const grid = [0, 50, 100].map((y) => h("line.grid", { x1: 0, x2: 100, y1: y, y2: y }));
  return h(
    "figure.chart",
    legend(names),
    h(
      "div.plot",
      canvas("0 0 100 100", grid, shapes),
      highest > 0 && h("span.top", unit(top)),
      !all.length && h("span.idle", "Nothing to measure in this time"),
    ),
    h("div.axis", h("span", `${format.span((end - start) / 1000)} ago`), h("span", "now")),
  );
}

/** Parts side by side, each with a `share` of the width. `mark` is a share to point out. */
export function bar(parts, mark) {
  const width = (share) => `${100 * Math.min(1, Math.max(0, share || 0))}%`;
  const fills = parts.map(({ share, tone, title }) =>
    h(`i.${tone}`, { title, style: { width: width(share) } }),
  );
  return h("div.bar", fills, mark != null && h("b", { style: { left: width(mark) } }));
}

/** One row for each name. A span has `from` and `to` in 0..1, and may take only `top` to `bottom` of the row. */
export function lanes(rows, axis) {
  const shape = ({ from, to, top = 0, bottom = 1, kind, title, tone }) => {
    const box = {
      x: 1000 * from,
      width: Math.max(1.5, 1000 * (to - from)),
      y: 100 * top,
      height: 100 * (bottom - top),
    };
    return h(`rect.${tone}.${kind}`, box, h("title", title));
  };
  const each = rows.map(({ name, note, tone, spans }) => [
    h("div.lane-name", name, h("small", note)),
    canvas(
      "0 0 1000 100",
      spans.map((span) => shape({ tone, ...span })),
    ),
  ]);
  return h(
    "figure.lanes",
    each,
    h("span"),
    h(
      "div.axis",
      axis.map((label) => h("span", label)),
    ),
  );
}

function canvas(viewBox, ...shapes) {
  return h("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" }, shapes);
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return power * [1, 1.5, 2, 3, 4, 6, 8, 10].find((step) => step * power >= value);
}
