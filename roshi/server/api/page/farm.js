// What /v1/status says: health, warnings, a reshard, and the clusters.

import { MAX_NAMES, ago, bytes, el, meter, names, number, percent, plural } from "./dom.js";

const TONES = { ready: "good", degraded: "risk", "not ready": "fault" };
const STEPS = {
  prepare: "clears the new owners",
  copy: "writes go to both",
  switch: "reads move over",
  finish: "deletes old copies",
};
const ABORT_STEPS = {
  finish: "turns back",
  switch: "refills old copies",
  copy: "reads move back",
  prepare: "deletes new copies",
};
const HUES = [255, 180, 70, 320, 140, 25, 290, 215];

export function headline(status) {
  const serving = status.clusters.filter((cluster) => cluster.instances.some((instance) => instance.share));
  const facts = [
    `epoch ${status.epoch}`,
    status.sharding,
    `write quorum ${status.write_quorum} of ${serving.length}`,
    status.max_size ? `max size ${number(status.max_size)}` : "no max size",
    ...(status.format ? [`format ${status.format}`] : []),
  ];
  return [
    el("strong", { id: "health", class: `pill ${TONES[status.health]}` }, status.health),
    el("span", { class: "quiet" }, facts.join(" · ")),
  ];
}

export function advice(status, load, copied) {
  const atRisk = status.at_risk.map((text) => el("li", {}, text));
  const faults = status.advice.filter((each) => each.severity === "fault");
  const risks = status.advice.filter((each) => each.severity !== "fault");
  return [
    atRisk.length > 0 && el("ul", { id: "at-risk", class: TONES[status.health] }, atRisk),
    [...faults, ...load.advice, ...risks].map((each) => warning(each, copied)),
  ];
}

function warning({ severity, instances, message, cure, command }, copied) {
  return el(
    "article",
    { class: `card warning ${severity}` },
    el("h3", {}, instances.length === 0 ? message : `${names(instances)}: ${message}`),
    instances.length > MAX_NAMES && el("details", { class: "quiet" }, el("summary", {}, "All their names"), instances.join(", ")),
    el("p", {}, cure),
    command !== null &&
      el(
        "div",
        { class: "command" },
        el("code", { tabindex: 0 }, command),
        el("button", { type: "button" }, command === copied ? "Copied" : "Copy"),
      ),
  );
}

export function reshard({ reshard: step, reshard_state: state, aborting, progress }) {
  if (step === null) return null;
  // An abort begins at any step, so it shows only those that lie ahead.
  const backwards = Object.entries(ABORT_STEPS);
  const shown = aborting ? backwards.slice(backwards.findIndex(([name]) => name === step)) : Object.entries(STEPS);
  const current = shown.findIndex(([name]) => name === step);
  const fraction = progress?.total ? Math.min(progress.done / progress.total, 1) : null;
  const steps = shown.map(([name, meaning], index) =>
    el(
      "li",
      index === current ? { "aria-current": "step" } : {},
      meter(index < current ? 1 : index === current ? (fraction ?? 0) : 0),
      el("b", {}, name),
      el("span", { class: "quiet" }, meaning),
    ),
  );
  const news = progress ? progress.label + (fraction === null ? "" : `, ${percent(fraction)}`) : "";
  return el(
    "div",
    { class: state === "under way" ? "card" : "card risk" },
    el("h2", {}, aborting && state === "stopped" ? "An abort is stopped" : `A reshard is ${state}`, el("span", { id: "progress", class: "quiet" }, news)),
    el("ol", {}, steps),
  );
}

/** Eight hues far apart, then the same again darker, lighter, and turned a little. */
function colour(index) {
  const round = Math.floor(index / HUES.length);
  return `oklch(${[0.7, 0.53, 0.84][round % 3]} 0.125 ${HUES[index % HUES.length] + 17 * Math.floor(round / 3)})`;
}

/** `focus` is the address of the instance that the pointer is on. */
export function clusters(status, load, focus) {
  const loads = new Map(load.instances.map((instance) => [instance.address, instance]));
  const overloaded = new Set(load.advice.flatMap((each) => each.instances));
  return status.clusters.map((cluster) => {
    const { instances } = cluster;
    const up = instances.filter((instance) => instance.health === "up").length;
    const memory = instances.reduce((sum, instance) => sum + (instance.memory_bytes ?? 0), 0);
    const busiest = Math.max(...instances.map((instance) => loads.get(instance.address)?.share ?? 0));
    const facts = [`${up} of ${instances.length} up`, bytes(memory), cluster.slices ? plural(cluster.slices, "slice") : "modulo"];
    const resharding = cluster.target_map !== null;
    return el(
      "article",
      { class: "card cluster" },
      el("h2", {}, `Cluster ${cluster.id}`, el("span", { class: "quiet" }, facts.join(" · "))),
      sliceMap(cluster.map, instances, focus, resharding ? "now" : null),
      resharding && sliceMap(cluster.target_map, instances, focus, "target"),
      el(
        "ul",
        { class: `instances ${instances.length > 8 ? "many" : ""}` },
        instances.map((instance, index) => {
          const share = instance.up ? (loads.get(instance.address)?.share ?? 0) : 0;
          const work = { share, busiest, overloaded: overloaded.has(instance.name) };
          return tile(instance, index, work, focus);
        }),
      ),
    );
  });
}

/** The hash space runs from 0 to 1. Each instance is one path, however many slices it has. */
function sliceMap(widths, instances, focus, label) {
  if (widths.length === 0) return null;
  const outlines = instances.map(() => "");
  let start = 0;
  for (const [owner, width] of widths) {
    outlines[owner] += `M${start.toFixed(6)} 0h${width.toFixed(6)}v1H${start.toFixed(6)}z`;
    start += width;
  }
  const focused = instances.some((instance) => instance.address === focus);
  const paths = instances.map(({ address, name, health }, index) =>
    el(
      "path",
      {
        d: outlines[index],
        "data-address": address,
        class: health !== "up" ? "faulty" : focused && address !== focus ? "faded" : "",
        style: `fill: ${colour(index)}`,
      },
      el("title", {}, `${name}: ${health}`),
    ),
  );
  const picture = { viewBox: "0 0 1 1", preserveAspectRatio: "none", role: "img", "aria-label": "slice map" };
  const kind = instances.every((instance) => instance.health === "up") ? "map" : "map hatched";
  return el("div", { class: kind }, label && el("span", { class: "quiet" }, label), el("svg", picture, paths));
}

function tile(instance, index, work, focus) {
  const { address, name, zone, health, share, target_share: target, memory_bytes: memory } = instance;
  const details = [
    address,
    zone && `zone ${zone}`,
    instance.problem,
    instance.keys !== null && plural(instance.keys, "Redis key"),
    instance.latency_ms !== null && `answers in ${number(instance.latency_ms)} ms`,
    instance.max_memory_bytes && `maxmemory ${bytes(instance.max_memory_bytes)}`,
  ];
  const moving = target !== null && percent(target) !== percent(share);
  const full = instance.max_memory_bytes ? ` · ${percent(memory / instance.max_memory_bytes)} full` : "";
  return el(
    "li",
    {
      class: `${health === "up" ? "" : "fault"} ${address === focus ? "focus" : ""}`,
      "data-address": address,
      "data-health": health,
    },
    el(
      "details",
      {},
      el("summary", {}, el("i", { style: `background: ${colour(index)}` }), el("span", {}, name)),
      details.filter(Boolean).map((detail) => el("p", { class: "quiet" }, detail)),
    ),
    el(
      "p",
      {},
      el("b", { class: health === "up" ? "good" : "fault" }, health),
      el("span", {}, memory === null ? "" : bytes(memory) + full),
    ),
    el(
      "p",
      { class: "quiet" },
      el("span", {}, moving ? `keys ${percent(share)} → ${percent(target)}` : `keys ${percent(share)}`),
      el("span", {}, work.busiest > 0 && instance.up && !moving ? `load ${percent(work.share)}` : ""),
    ),
    meter(work.share / (work.busiest || 1), work.overloaded ? "risk" : ""),
  );
}

export function upkeep(status, now) {
  const walk = status.last_walk;
  const rows = (term, values) => values.length > 0 && [el("dt", {}, term), values.map((value) => el("dd", {}, value))];
  return [
    el("h2", {}, "Upkeep"),
    el(
      "dl",
      {},
      el("dt", {}, "Last complete walk"),
      el("dd", { id: "walk" }, walk ? `${ago(now - walk)}, ${new Date(1000 * walk).toLocaleString()}` : "never"),
      el("dt", {}, "Journal"),
      el("dd", { id: "journal" }, status.journal ? `has all changes since ${ago(status.journal.reach_s)}` : "none"),
      rows("Pinned keys", status.pinned),
      rows("Policies", status.policies),
    ),
  ];
}
