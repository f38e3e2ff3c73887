// Asks the server once a second, and draws what it says.

import { update } from "./dom.js";
import * as farm from "./farm.js";
import * as traffic from "./traffic.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 8000;
const COPIED_MS = 2000;

const byId = (id) => document.getElementById(id);
const state = { status: null, load: null, moments: [], heardAt: null, focus: null, copied: null };

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function get(endpoint) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(`v1/${endpoint}`, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => null);
  throw new Refusal(response.status, body?.error ?? "");
}

function draw() {
  const { status, load, moments, focus, copied } = state;
  document.title = `roshi: ${status.health}`;
  update(byId("headline"), farm.headline(status));
  update(byId("advice"), farm.advice(status, load, copied));
  update(byId("reshard"), farm.reshard(status));
  update(byId("rates"), traffic.rates(moments));
  update(byId("clusters"), farm.clusters(status, load, focus));
  update(byId("hot"), traffic.hotKeys(load.last_minute));
  update(byId("upkeep"), farm.upkeep(status, moments.at(-1)?.time ?? Date.now() / 1000));
}

function setLost(message) {
  byId("lost").hidden = message === null;
  if (byId("lost").textContent !== (message ?? "")) byId("lost").textContent = message;
  document.body.classList.toggle("stale", message !== null);
  if (message !== null) document.title = "roshi: no news";
}

function explain(error) {
  const cause = error instanceof Refusal && error.message ? `The server cannot report: ${error.message}.` : "Lost the server.";
  const age = state.heardAt ? ` What is shown is from ${state.heardAt.toLocaleTimeString()}.` : "";
  return `${cause}${age} Trying again.`;
}

function askForToken({ status, message }) {
  byId("refused").hidden = sessionStorage.getItem("token") === null;
  byId("refused").textContent = `The server refused that token${status === 403 ? `: ${message}` : ""}.`;
  sessionStorage.removeItem("token");
  setLost(null);
  document.title = "roshi";
  update(byId("headline"));
  byId("farm").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

/** It goes on in a background tab, whose title shows the health. */
async function poll() {
  try {
    [state.status, state.load, state.moments] = await Promise.all(["status", "load", "rates"].map(get));
    state.heardAt = new Date();
    draw();
    setLost(null);
    byId("farm").hidden = false;
  } catch (error) {
    if (error.status === 401 || error.status === 403) return askForToken(error);
    setLost(explain(error));
  }
  setTimeout(poll, POLL_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  byId("login").hidden = true;
  poll();
});

function focusOn(address) {
  if (address === state.focus) return;
  state.focus = address;
  update(byId("clusters"), farm.clusters(state.status, state.load, address));
}
byId("clusters").addEventListener("pointerover", ({ target }) => {
  focusOn(target.closest("[data-address]")?.dataset.address ?? null);
});
byId("clusters").addEventListener("pointerleave", () => focusOn(null));

byId("advice").addEventListener("click", async ({ target }) => {
  if (target.tagName !== "BUTTON") return;
  const code = target.previousSibling;
  getSelection().selectAllChildren(code);
  // The clipboard interface exists only over HTTPS and on localhost.
  if (navigator.clipboard) await navigator.clipboard.writeText(code.textContent);
  else if (!document.execCommand("copy")) return;
  state.copied = code.textContent;
  target.textContent = "Copied";
  setTimeout(() => (state.copied = null), COPIED_MS);
});

poll();
