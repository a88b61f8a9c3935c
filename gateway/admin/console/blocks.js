// Where an object's blocks lie, and which node sends which bytes of a read.

import { get, post } from "./api.js";
import { colour, lanes } from "./charts.js";
import { button, card, empty, facts, h, table } from "./dom.js";
import * as format from "./format.js";

const MOST_ROWS = 100;
const SIZE_REASONS = {
  formula: "Latency × rate of its nodes",
  floor: "The least block size",
  object_floor: "The object's size",
  ceiling: "The largest block size",
  end_of_data: "The end of the data",
  memory: "The memory budget",
};

export async function blockCards(name) {
  const [report, pool] = await Promise.all([get("object", name), get("nodes")]);
  const nodes = pool.nodes.map((node) => node.name);
  const timeline = h("div", empty("Read it once, to see which node sends which bytes."));
  const trace = async () => timeline.replaceChildren(traced(await post(["object", "trace", name]), nodes));
  if (report.inline) {
    return card(
      "Blocks across the nodes",
      empty("It is small enough to live in the catalog, and has no blocks."),
    );
  }
  const about = facts([
    { name: "Blocks", value: format.count(report.blocks.length) },
    { name: "Tier", value: report.tier },
    { name: "Encrypted", value: report.encrypted ? "Yes" : "No" },
  ]);
  return [
    card("Blocks across the nodes", about, layout(report, nodes)),
    card(
      null,
      h("div.heading", h("h2", "A traced read"), button("Trace a read", trace, { kind: "primary" })),
      timeline,
    ),
    card("Blocks", blockTable(report.blocks)),
    report.stripes.length > 0 && card("Stripes", stripeTable(report)),
  ];
}

function layout({ blocks, stripes, size }, nodes) {
  const parityOf = new Map(stripes.map(({ id, parity }) => [id, parity.flatMap(({ replicas }) => replicas)]));
  const rows = nodes.map((name, i) => {
    const spans = blocks.flatMap(({ offset, length, replicas }) =>
      replicas
        .filter(({ node }) => node === name)
        .map(({ state, spare }) => ({
          from: offset / size,
          to: (offset + length) / size,
          kind: state === "damaged" ? "bad" : state === "present" ? "solid" : "faint",
          title: `${format.size(length)} at ${format.size(offset)}: ${spare ? "a spare copy, " : ""}${state}`,
        })),
    );
    const parity = blocks
      .filter(({ stripe }) => parityOf.get(stripe)?.some(({ node }) => node === name))
      .map(({ offset, length }) => ({
        from: offset / size,
        to: (offset + length) / size,
        top: 0.7,
        bottom: 1,
        kind: "faint",
        title: `Parity for ${format.size(length)} at ${format.size(offset)}`,
      }));
    const note = format.plural(spans.length, "block") + (parity.length ? ", and parity" : "");
    return { name, note, tone: colour(i), spans: [...spans, ...parity] };
  });
  return lanes(rows, ["0", format.size(size / 2), format.size(size)]);
}

function traced(fetches, nodes) {
  const seconds = Math.max(...fetches.map((fetch) => fetch.end_seconds));
  const total = fetches.reduce((sum, fetch) => sum + fetch.delivered, 0);
  const describe = (fetch) => ({
    kind: fetch.outcome === "failed" ? "bad" : fetch.outcome === "finished" ? "solid" : "faint",
    title: `${format.size(fetch.delivered)} of ${format.size(fetch.length)} at ${format.size(fetch.offset)}: ${fetch.purpose}, ${fetch.outcome}`,
  });
  if (fetches.some(({ node }) => node === "(stripe)")) nodes = [...nodes, "(stripe)"];
  const rows = nodes.map((name, i) => {
    const own = fetches
      .filter((fetch) => fetch.node === name)
      .sort((a, b) => a.start_seconds - b.start_seconds);
    // Fetches that overlap in time get tracks of their own.
    const ends = [];
    const tracks = own.map((fetch) => {
      const free = ends.findIndex((end) => end <= fetch.start_seconds);
      const track = free < 0 ? ends.length : free;
      ends[track] = fetch.end_seconds;
      return track;
    });
    const spans = own.map((fetch, n) => ({
      ...describe(fetch),
      from: fetch.start_seconds / seconds,
      to: fetch.end_seconds / seconds,
      top: tracks[n] / ends.length,
      bottom: (tracks[n] + 1) / ends.length,
    }));
    return {
      name,
      note: format.size(own.reduce((sum, fetch) => sum + fetch.delivered, 0)),
      tone: colour(i),
      spans,
    };
  });
  const sources = fetches
    .filter((fetch) => fetch.delivered)
    .map((fetch) => {
      // A fetch that finished supplied the end of its range, and one that was cut short the start.
      const start = fetch.offset + (fetch.outcome === "finished" ? fetch.length - fetch.delivered : 0);
      return {
        ...describe(fetch),
        kind: "solid",
        tone: colour(nodes.indexOf(fetch.node)),
        from: start / total,
        to: (start + fetch.delivered) / total,
      };
    });
  const senders = new Set(fetches.filter((fetch) => fetch.delivered).map((fetch) => fetch.node)).size;
  return h(
    "div.stack",
    h(
      "p",
      h("b", format.rate(total / seconds)),
      `: ${format.size(total)} in ${format.latency(seconds)}, from ${format.plural(senders, "node")}. `,
      h("span.muted", "Faint fetches were cancelled."),
    ),
    lanes(rows, ["0", format.latency(seconds / 2), format.latency(seconds)]),
    lanes(
      [{ name: "The bytes", note: "by sender", spans: sources }],
      ["0", format.size(total / 2), format.size(total)],
    ),
  );
}

function blockTable(blocks) {
  const rows = blocks
    .slice(0, MOST_ROWS)
    .map((block) => [
      `At ${format.size(block.offset)}`,
      format.size(block.length),
      format.size(block.formula_size),
      SIZE_REASONS[block.size_reason],
      describeReplicas(block.replicas),
    ]);
  const rest = blocks.length - rows.length;
  return [
    table(["Block", ">Length", ">Formula", "Sized by", "Replicas"], rows),
    rest > 0 && h("p.muted", `And ${format.count(rest)} more.`),
  ];
}

function describeReplicas(replicas) {
  const each = ({ node, state, spare }) =>
    state !== "present" ? `${node} (${state})` : spare ? `${node} (spare)` : node;
  return replicas.map(each).join(", ");
}

function stripeTable({ blocks, stripes }) {
  const homes = (shards) =>
    describeReplicas(shards.flatMap(({ replicas }) => replicas.filter((it) => !it.spare)));
  const rows = stripes
    .slice(0, MOST_ROWS)
    .map(({ id, data, parity }) => [
      `${data.length}+${parity.length}`,
      format.count(blocks.filter(({ stripe }) => stripe === id).length),
      homes(data),
      homes(parity),
    ]);
  const rest = stripes.length - rows.length;
  return [
    table(["Shape", ">Own blocks", "Data on", "Parity on"], rows),
    rest > 0 && h("p.muted", `And ${format.count(rest)} more.`),
  ];
}
