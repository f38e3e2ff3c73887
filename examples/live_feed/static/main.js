// The watch that keeps the page live, the list of people, and the form for a new post.

import { readBell, unreadKey } from "./bell.js";
import { $, access, app, copy, inTurn, me, onClick, write } from "./calls.js";
import { countNew, isNew, readAgain, readNewest } from "./feed.js";

const RETRY_MS = 1000, READY_WITHIN_MS = 3000, MAX_SILENCE_MS = 20_000; // a heartbeat comes every 15 s
const MAX_POST_CHARS = 280;
let watch, renewal, silence; // the open watch, the timer for new tokens, and the one for a server that is silent

// Every connection begins with `ready`, and so does what follows a `reset`, such as a new follow.
async function connect() {
  try {
    Object.assign(access, await app("tokens"));
  } catch (error) {
    if (error.cause === 404 && location.search) return location.replace(location.pathname); // no such account
    reconnect();
    return $("#state").append(`: ${error.message}`);
  }
  disconnect();
  if (document.hidden) return;
  renewal = setTimeout(connect, access.lifetime_s * 800);
  silence = setTimeout(reconnect, READY_WITHIN_MS);
  watch = new EventSource(`${access.url}/v1/watch?token=${access.home}`);
  watch.onerror = reconnect;
  listen("heartbeat", () => {});
  listen("degraded", () => ($("#state").textContent = "delayed"));
  listen("ready", () => {
    $("#state").textContent = "live";
    inTurn(showPeople, readAgain, countNew, readBell);
  });
  for (const name of ["insert", "delete", "clear"]) {
    listen(name, ({ key, score }) => {
      if (key === unreadKey) return inTurn(readBell);
      if (name !== "insert" || !isNew(score)) inTurn(readAgain);
      inTurn(countNew);
    });
  }
}

function listen(name, handle) {
  watch.addEventListener(name, ({ data }) => {
    clearTimeout(silence);
    silence = setTimeout(reconnect, MAX_SILENCE_MS);
    handle(JSON.parse(data));
  });
}

function disconnect() {
  watch?.close();
  clearTimeout(renewal);
  clearTimeout(silence);
}

function reconnect() {
  disconnect();
  $("#state").textContent = "reconnecting";
  renewal = setTimeout(connect, RETRY_MS * (0.5 + Math.random())); // not all pages at once
}

// A browser has only six connections to a host, so a tab that is not shown gives up its watch.
document.onvisibilitychange = () => (document.hidden ? disconnect() : connect());
addEventListener("readfailed", reconnect);

async function showPeople() {
  const people = await app("people");
  if (!$("#account").length) $("#account").append(...people.map(({ name }) => new Option(name, name, false, name === me)));
  $("#people").replaceChildren(...people.filter(({ name }) => name !== me).map((person) => {
    const element = copy("#person");
    $("b", element).textContent = element.dataset.name = person.name;
    for (const [kind, on, off] of [["follows", "Follow", "Unfollow"], ["mutes", "Mute", "Unmute"]]) {
      $(`.${kind}`, element).textContent = person[kind] ? off : on;
      onClick($(`.${kind}`, element), () => app(`people/${person.name}/${kind}`, person[kind] ? "DELETE" : "PUT"));
    }
    return element;
  }));
}

const input = $("#compose input");
let draft; // a post that is not known to have arrived. It keeps its id, so that a retry cannot post it twice.

input.oninput = () => {
  const over = [...input.value].length - MAX_POST_CHARS;
  $("#length").textContent = over > 0 ? `Too long by ${over}: a post has at most ${MAX_POST_CHARS} characters.` : "";
  input.setCustomValidity($("#length").textContent);
};

$("#compose").onsubmit = (event) => {
  event.preventDefault();
  const text = input.value;
  if (draft?.text !== text) draft = { id: crypto.randomUUID(), text };
  write($("#compose button"), async () => {
    await app(`posts/${draft.id}`, "PUT", { text });
    draft = undefined;
    if (input.value.startsWith(text)) input.value = input.value.slice(text.length); // what was typed meanwhile stays
    input.oninput();
    inTurn(readNewest, countNew);
  });
};

const other = me === "bo" ? "ana" : "bo";
Object.assign($("#other"), { href: `?as=${other}`, textContent: `${other}'s window` });
$("#account").onchange = (event) => (location.search = new URLSearchParams({ as: event.target.value }));
$("#error").onclick = () => ($("#error").textContent = "");
connect();
