// What /v1/rates and /v1/load say: this server's requests, and its hot keys.

import { el, meter, names, number, percent } from "./dom.js";

const CHART_S = 120;
/** The figures beside a chart cover this many moments, so that they can be read. */
const RECENT_MOMENTS = 3;
const MAX_KEYS = 6;
const MIN_KEY_SHARE = 0.01;

export function rates(moments) {
  const recent = (field) => {
    const values = moments.slice(-RECENT_MOMENTS).map((moment) => moment[field]).filter((value) => value !== null);
    return values.length > 0 ? values.reduce((sum, value) => sum + value) / values.length : null;
  };
  const rate = (title, kind, trouble, word, calm = null) => {
    const note = recent(trouble) ? el("span", { class: "fault" }, `${number(recent(trouble))}/s ${word}`) : calm;
    return card(title, kind, recent(`${kind}s_per_s`) ?? 0, "requests/s", note, moments, [`${kind}s_per_s`, trouble]);
  };
  const latency = (title, kind) => {
    const p99 = recent(`${kind}_p99_ms`);
    const note = p99 === null ? null : el("span", { class: "quiet" }, `p99 ${number(p99)} ms`);
    return card(title, kind, recent(`${kind}_p50_ms`), "ms p50", note, moments, [`${kind}_p50_ms`, `${kind}_p99_ms`]);
  };
  const hits = recent("cache_hit_rate");
  const cached = hits === null ? null : el("span", { class: "quiet", id: "cache" }, `${percent(hits)} cache hits`);
  return [
    rate("Reads", "read", "degraded_reads_per_s", "degraded", cached),
    latency("Read latency", "read"),
    rate("Writes", "write", "failed_writes_per_s", "failed"),
    latency("Write latency", "write"),
  ];
}

function card(title, kind, value, unit, note, moments, [main, second]) {
  const trouble = second.endsWith("_per_s");
  const values = moments.flatMap((moment) => [moment[main], moment[second]]).filter(Boolean);
  const [bottom, top] = [Math.min(...values) / 2, 1.1 * Math.max(...values, 0) || 1];
  // Latencies are on a log scale, or one slow request would flatten all the rest.
  const height = trouble ? (rate) => rate / top : (ms) => Math.log(Math.max(ms / bottom, 1)) / Math.log(top / bottom);
  const showSecond = !trouble || moments.some((moment) => moment[second]);
  const points = (field) => curve(moments, field, height);
  const line = (run) => `M${run.join("L")}h0.001`;
  const area = (run) => `M${run[0][0]},1L${run.join("L")}V1z`;
  return el(
    "article",
    { class: `card rate ${kind}` },
    el("h2", {}, title, note),
    el("p", {}, el("b", {}, value === null ? "–" : number(value)), value !== null && el("span", { class: "quiet" }, unit)),
    el(
      "svg",
      { viewBox: "0 0 1 1", preserveAspectRatio: "none", role: "img", "aria-label": `${title}, lately` },
      el("path", { class: "area", d: points(main).map(area).join("") }),
      el("path", { class: "line", d: points(main).map(line).join("") }),
      showSecond && el("path", { class: `line ${trouble ? "trouble" : "tail"}`, d: points(second).map(line).join("") }),
    ),
  );
}

/** Runs of points in a unit square, with now on the right. A moment without a value ends a run. */
function curve(moments, field, height) {
  const runs = [[]];
  const end = moments.at(-1)?.time;
  const span = Math.min(CHART_S, Math.max(end - moments[0]?.time, 10));
  for (const moment of moments) {
    if (moment[field] === null) runs.push([]);
    else runs.at(-1).push([1 - (end - moment.time) / span, 1 - height(moment[field])].map((part) => part.toFixed(4)));
  }
  return runs.filter((run) => run.length > 0);
}

export function hotKeys(load) {
  return [
    el("h2", {}, "Hot keys", el("span", { class: "quiet" }, "this server, last minute")),
    ranking(load, "read", "Keys read"),
    ranking(load, "write", "Events written"),
  ];
}

function ranking(load, kind, title) {
  const field = `${kind}s_per_s`;
  const keys = load.keys
    .filter((key) => key[field] > MIN_KEY_SHARE * load[field])
    .sort((a, b) => b[field] - a[field])
    .slice(0, MAX_KEYS);
  const rows = keys.map((key) =>
    el(
      "li",
      {},
      el("code", {}, key.key),
      el("span", {}, `${number(key[field])}/s`),
      el("span", { class: "quiet" }, percent(key[field] / load[field])),
      el("small", { class: "quiet" }, `on ${names(key.instances)}`),
      meter(key[field] / keys[0][field]),
    ),
  );
  const none = el("p", { class: "quiet" }, load[field] > 0 ? "No key stands out." : "None.");
  return el("div", { class: `ranking ${kind}` }, el("h3", {}, title), rows.length > 0 ? el("ol", {}, rows) : none);
}
