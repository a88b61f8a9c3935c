// Each node's speed, goodness and load, and changes to the pool.

import { call, get, post } from "./api.js";
import { bar, colour, legend, lines } from "./charts.js";
import { ask, badge, button, facts, field, h, heading, live } from "./dom.js";
import * as format from "./format.js";
import { progress } from "./progress.js";

const TERMS = ["read", "write", "free", "load", "requests", "latency"];

export async function nodes() {
  const list = await live(draw, 2);
  return [
    heading(
      "Nodes",
      button("Add node", () => add().then(list.refresh), { kind: "primary" }),
    ),
    list,
  ];
}

export function nodeBadge({ state, health }) {
  const tone = { up: "good", away: "warn" }[health] ?? "bad";
  return h("span.badges", badge(health, tone), state !== "active" && badge(state));
}

async function draw(refresh) {
  const { nodes, weights } = await get("nodes");
  const histories = await Promise.all(nodes.map(({ name }) => get("nodes", name, "history")));
  const mostLoad = Math.max(1, ...nodes.flatMap((node) => [node.load ?? 0, node.target_load ?? 0]));
  const weighted = TERMS.map((term, i) => ({
    name: `${term} ${format.percent(weights[term])}`,
    tone: colour(i),
  }));
  const cards = nodes.map((node, i) =>
    h(
      "section.card.node",
      { "aria-label": node.name },
      h("div.heading", h("h2", node.name, nodeBadge(node)), h("div.actions", actions(node, refresh))),
      h("p.muted", [node.location, node.tier, node.zone].filter(Boolean).join(" · ")),
      node.reason && h("p.failure", node.reason),
      node.shared_device && h("p.muted", `On one file system with ${neighbours(node, nodes)}.`),
      node.drain && progress(node.drain, `Drain of ${node.name}`),
      speed(histories[i]),
      goodness(node, weights),
      load(node, mostLoad),
      facts([
        { name: "Stored", value: format.size(node.stored_bytes) },
        { name: "Free", value: `${format.size(node.free_bytes)} of ${format.size(node.capacity_bytes)}` },
        { name: "Latency", value: format.latency(node.read.latency_seconds) },
        { name: "Seek", value: seek(node) },
        { name: "Packed", value: packed(node) },
        { name: "Scrubbed", value: node.last_scrub_ms ? format.ago(node.last_scrub_ms) : "Not yet" },
      ]),
    ),
  );
  return [
    h("div.note", "New blocks go to the nodes of highest goodness, weighted:", legend(weighted)),
    h("div.columns", cards),
  ];
}

function seek({ positioning_seconds: seconds }) {
  return seconds === null ? "Not measured" : format.latency(seconds);
}

function packed({ packs }) {
  return packs?.replicas ? `${format.size(packs.bytes)} in ${format.plural(packs.files, "file")}` : "Nothing";
}

function neighbours(node, nodes) {
  const others = nodes.filter((other) => other !== node && other.shared_device === node.shared_device);
  return others.map(({ name }) => name).join(", ");
}

function speed(history) {
  const points = (name) => history.map((point) => [point.time_ms, point[name]]);
  const series = [
    { name: "Read", tone: colour(0), filled: true, points: points("read_rate") },
    { name: "Forecast", tone: "ink", dashed: true, points: points("forecast_read_rate") },
    { name: "Write", tone: colour(1), points: points("write_rate") },
  ];
  return lines(series, format.rate);
}

function goodness(node, weights) {
  const parts = TERMS.map((term, i) => ({
    share: weights[term] * node.goodness_terms[term],
    tone: colour(i),
    title: `${term}: ${format.percent(node.goodness_terms[term])} of the best node's`,
  }));
  return h("div.meter", h("span", "Goodness"), h("b", node.goodness.toFixed(2)), bar(parts));
}

function load({ load, target_load: target }, most) {
  const text = load || target ? `${format.rate(load)} of ${format.rate(target)}` : "Idle";
  const fill = bar([{ share: load / most, tone: colour(0) }], target ? target / most : null);
  return h("div.meter", h("span", "Load against target"), h("b", text), fill);
}

function actions({ name, state, health, replicas, stranded_replicas: stranded }, refresh) {
  const action = (verb, consequence, request, danger = false) =>
    button(
      verb,
      () => ask(`${verb} ${name}?`, h("p", consequence), verb, request, { danger }).then(refresh),
      { label: name },
    );
  const command = (word) => () => post(["nodes", name, word]);
  const isLeaving = ["draining", "drained"].includes(state);
  return [
    health === "foreign" &&
      action(
        "Replace",
        "The disk that is there now becomes this node. If its own disk is only unmounted, mount it instead.",
        command("replace"),
        true,
      ),
    !isLeaving &&
      action("Drain", "Its replicas move to the other nodes, and it takes no new ones.", command("drain")),
    isLeaving && action("Undrain", "It takes replicas again.", command("undrain")),
    state === "drained" &&
      action("Remove", "The pool forgets this node.", () => call("DELETE", ["nodes", name]), true),
    stranded > 0 &&
      stranded >= replicas &&
      action(
        "Abandon",
        `The pool forgets this node, and gives up ${format.plural(stranded, "unreadable replica")}. Its files stay.`,
        () => call("DELETE", ["nodes", name, { abandon_unreadable: true }]),
        true,
      ),
  ];
}

function add() {
  const fields = [
    field(
      "Location",
      "location",
      { required: true, placeholder: "http://attic.example:9100" },
      "A node server, a cloud bucket, or a directory of the gateway's machine.",
    ),
    h(
      "div.pairs",
      field("Name", "name", { placeholder: "Automatic" }),
      field("Zone", "zone", { placeholder: "Its own" }),
      field("Tier", "tier", { placeholder: "STANDARD" }),
      field("Capacity", "capacity", { placeholder: "The whole disk" }),
    ),
    field(
      "Options of a cloud bucket",
      "options",
      { rows: 2, placeholder: "region=eu-west-1" },
      "One key=value on each line.",
    ),
  ];
  return ask("Add a node", fields, "Add", ({ location, name, zone, tier, capacity, options }) => {
    const pairs = options
      .split("\n")
      .filter((line) => line.trim())
      .map((line) => line.split(/=(.*)/, 2).map((part) => part.trim()));
    if (pairs.some((pair) => pair.length < 2)) throw new Error("Write each option as key=value.");
    const named = { name: name.trim() || null, zone: zone.trim() || null, tier: tier.trim() || null };
    return post(["nodes"], {
      location: location.trim(),
      ...named,
      capacity_bytes: format.parseSize(capacity),
      options: Object.fromEntries(pairs),
    });
  });
}
