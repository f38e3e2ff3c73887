// Calls to the app and to roshi. The page writes through the app, and reads roshi directly, with feed tokens.

const TIMEOUT_MS = 5000;
export const me = new URLSearchParams(location.search).get("as") ?? "ana";
export const access = {}; // roshi's URL, and the tokens `home` and `inbox`
export const posts = new Map(); // by id: its author, text and time, and whether I have liked or reposted it

export const $ = (selector, within = document) => within.querySelector(selector);
export const copy = (template) => $(template).content.firstElementChild.cloneNode(true);

async function ask(url, method, headers, body) {
  headers = { "content-type": "application/json", ...headers };
  const answer = await fetch(url, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(TIMEOUT_MS) });
  const json = await answer.json();
  if (answer.ok) return json;
  throw new Error(typeof json.detail === "string" ? json.detail : answer.statusText, { cause: answer.status });
}
export const app = (path, method = "GET", body) => ask(`api/${path}`, method, { account: me }, body);
export const roshi = (token, endpoint, fields) =>
  ask(`${access.url}/v1/${endpoint}`, "POST", { authorization: `Bearer ${access[token]}` }, fields);

export function partsOf({ member }) {
  const [verb, post, who] = member.split("/");
  return { verb, post, who };
}

export async function loadPosts(events) {
  const missing = events.map((event) => ["id", partsOf(event).post]).filter(([, id]) => !posts.has(id));
  if (missing.length) for (const post of await app(`posts?${new URLSearchParams(missing)}`)) posts.set(post.id, post);
}

// Runs a write with its button disabled, and shows any error.
export async function write(button, work) {
  button.disabled = true;
  $("#error").textContent = await work().then(() => "", (error) => `That did not work. ${error.message}`);
  button.disabled = false;
}

// The second click of a double click is ignored, since another row's button may have moved under it.
export function onClick(button, work) {
  button.onclick = (event) => event.detail < 2 && write(button, work);
}

// Reads run one at a time, and each waits only once however often it is asked for.
const waiting = new Set();
let queue = Promise.resolve();
export function inTurn(...jobs) {
  for (const job of jobs.filter((job) => !waiting.has(job))) {
    waiting.add(job);
    queue = queue.then(() => waiting.delete(job) && job()).catch(() => dispatchEvent(new Event("readfailed")));
  }
}
