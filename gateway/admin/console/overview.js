// Whether the data is safe, how much room there is, and what is going on now.

import { callConsole, get } from "./api.js";
import { bar, colour, lines } from "./charts.js";
import { badge, card, h, link, live, table } from "./dom.js";
import * as format from "./format.js";
import { nodeBadge } from "./nodes.js";

const TONES = { critical: "bad", warning: "warn", notice: "neutral" };

export const overview = () => live(draw, 2);

async function draw() {
  const [status, pool, history] = await Promise.all([
    get("status"),
    get("nodes"),
    callConsole("GET", ["history"]),
  ]);
  const changes = (between) => history.slice(1).map((now, i) => [now.time_ms, between(now, history[i])]);
  const isWhole =
    status.nodes_up === status.nodes && !status.blocks_short_of_copies && !status.blocks_in_too_few_zones;
  const isInDoubt = !isWhole || status.problems.some(({ message }) => message === status.summary);
  const tone = status.problems[0]?.severity === "critical" ? "bad" : isInDoubt ? "warn" : "good";
  const perSecond = (name) =>
    changes((now, then) => (1000 * (now[name] - then[name])) / (now.time_ms - then.time_ms));
  const latency = changes((now, then) => (now.seconds - then.seconds) / (now.requests - then.requests));
  const throughput = [
    { name: "Read", tone: colour(0), filled: true, points: perSecond("read_bytes") },
    { name: "Written", tone: colour(1), filled: true, points: perSecond("written_bytes") },
  ];
  return [
    h(`section.card.health.${tone}`, h("h1", status.summary), status.problems.map(problem)),
    h("div.tiles", tiles(status)),
    h(
      "div.columns",
      card("Throughput", lines(throughput, format.rate)),
      card(
        "Latency",
        lines(
          [{ name: "Mean time to answer", tone: colour(2), filled: true, points: latency }],
          format.latency,
        ),
      ),
    ),
    card(
      "Nodes",
      table(["Node", "State", "Space", ">Stored", ">Read speed", ">Latency"], pool.nodes.map(nodeRow)),
    ),
  ];
}

function problem({ severity, message, remedy }) {
  const parts = remedy.split("`").map((part, i) => (i % 2 ? h("code", part) : part));
  return h("div.problem", badge(severity, TONES[severity]), h("p", message, " ", h("span.muted", parts)));
}

const LOG_STATES = { on: "On", awaiting_snapshot: "Awaits a snapshot", blocked: "Blocked", off: "Off" };

function tiles(status) {
  const tile = (name, value, ...note) =>
    h("section.card.tile", h("h2", name), h("strong", value), h("div.muted", note));
  const copies = format.plural(status.replicas.STANDARD ?? 1, "replica");
  const age = status.snapshot_age_seconds;
  const log = status.commit_log;
  const { erasure } = status;
  return [
    tile(
      "Stored",
      format.size(status.object_bytes),
      `${format.plural(status.objects, "object")} in ${format.plural(status.buckets, "bucket")}`,
    ),
    tile(
      "Room for",
      format.size(status.available_bytes),
      `At ${copies}, on ${format.size(status.capacity_bytes)} of nodes`,
      erasure.available_bytes > status.available_bytes &&
        `; ${format.size(erasure.available_bytes)} once coded`,
    ),
    tile(
      "Stored per byte",
      erasure.stored_per_byte?.toFixed(2) ?? "None yet",
      `Survives ${format.plural(erasure.failures_survived, "failed node")}. `,
      describeCoding(erasure),
    ),
    tile(
      "Short of copies",
      format.plural(status.blocks_short_of_copies, "block"),
      `${format.count(status.repairs_queued)} queued for repair`,
      status.min_copies != null && `; a write needs ${status.min_copies}`,
    ),
    status.catalog === "sqlite"
      ? tile(
          "Commit log",
          LOG_STATES[log.state],
          log.holders.length > 0 && `Held by ${log.holders.join(", ")}. `,
          age == null ? "No snapshot yet" : `The snapshot is ${format.span(age)} old`,
        )
      : tile("Catalog", "PostgreSQL", `Shared by ${format.plural(status.gateways, "gateway")}`),
  ];
}

function describeCoding({ mode, data_blocks, parity_blocks, coded_bytes, saving_bytes }) {
  if (data_blocks < 2) return "Erasure coding would save nothing here";
  if (mode === "off") return `Erasure coding is off, and would free ${format.size(saving_bytes)}`;
  return `${format.size(coded_bytes)} are coded, at up to ${data_blocks}+${parity_blocks}`;
}

function nodeRow(node) {
  const used = node.capacity_bytes ? 1 - node.free_bytes / node.capacity_bytes : 0;
  const space = h(
    "div.gauge",
    bar([{ share: used, tone: colour(0) }]),
    h("span.muted", `${format.size(node.free_bytes)} free`),
  );
  const speed = [format.rate(node.read.rate), format.latency(node.read.latency_seconds)];
  return [link(node.name, "nodes"), nodeBadge(node), space, format.size(node.stored_bytes), ...speed];
}
