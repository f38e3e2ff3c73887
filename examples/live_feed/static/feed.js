// The home feed. The list shows the feed below the score `until`, so it holds still while you read. What is
// newer is only counted, for the badge. Any other change makes the page read again what it shows.
// Whatever a user wrote is set as `textContent`, never as markup.

import { $, app, copy, inTurn, loadPosts, me, onClick, partsOf, posts, roshi } from "./calls.js";

const PAGE_SIZE = 20, MAX_PAGE_SIZE = 100, MAX_BADGE = 100;
let events = [], until, older; // what is shown, and the cursor that goes on from there
let owesNewest = false; // a read of the newest page has failed, and is to be made again

export const isNew = (score) => score >= until;

async function readPage(fields) {
  const page = await roshi("home", "feed", { distinct: true, ...fields });
  await loadPosts(page.events);
  return page;
}

export async function readNewest() {
  owesNewest = true;
  ({ events, older } = await readPage({ limit: PAGE_SIZE }));
  owesNewest = false;
  until = (events[0]?.score ?? 0) + 1;
  show();
  scrollTo(0, 0);
}

async function readOlder() {
  if (!older) return;
  const page = await readPage({ until, before: older, limit: PAGE_SIZE });
  [events, older] = [[...events, ...page.events], page.older];
  show();
}

export async function readAgain() {
  if (owesNewest || !events.length) return readNewest();
  const wanted = Math.max(events.length, PAGE_SIZE), found = [];
  let page;
  do {
    page = await readPage({ until, before: page?.older, limit: Math.min(wanted - found.length, MAX_PAGE_SIZE) });
    found.push(...page.events);
  } while (page.older && found.length < wanted);
  [events, older] = [found, page.older];
  show();
}

export async function countNew() {
  const { total } = await roshi("home", "count", { distinct: true, since: until, limit: MAX_BADGE });
  $("#badge").hidden = !total;
  $("#badge").textContent = `${total < MAX_BADGE ? total : `${total - 1}+`} new post${total === 1 ? "" : "s"}`;
}

const dates = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", hour: "numeric", minute: "numeric" });
let articles = new Map(); // kept between two showings, so that the scroll position and the focus stay

function show() {
  const shown = events.filter((event) => posts.has(partsOf(event).post)).map((event) => [JSON.stringify(event), event]);
  const before = articles;
  articles = new Map(shown.map(([id, event]) => [id, before.get(id) ?? article(event)]));
  for (const [id, element] of before) if (!articles.has(id)) element.remove();
  const feed = $("#feed");
  [...articles.values()].forEach((element, at) => {
    if (feed.children[at] !== element) feed.insertBefore(element, feed.children[at] ?? null);
  });
  $("#end").textContent = older ? "Loading…" : "No older posts.";
  nearTheEnd.disconnect();
  nearTheEnd.observe($("#end"));
}

function article(event) {
  const post = posts.get(partsOf(event).post), by = event.key.slice("posts:".length), element = copy("#post");
  $(".avatar", element).textContent = post.author[0].toUpperCase();
  $(".avatar", element).style.setProperty("--hue", post.author.charCodeAt(0) * 72);
  $(".author", element).textContent = post.author;
  $("time", element).textContent = dates.format(post.at);
  $(".via", element).textContent = by === post.author ? "" : ` · reposted by ${by}`;
  $(".text", element).textContent = post.text;
  $(".delete", element).hidden = post.author !== me;
  onClick($(".delete", element), () => app(`posts/${post.id}`, "DELETE"));
  toggle($(".like", element), post, "like", "Like", "Unlike");
  toggle($(".repost", element), post, "repost", "Repost", "Undo repost");
  return element;
}

function toggle(button, post, verb, label, undoLabel) {
  function draw() {
    button.textContent = post[verb] ? undoLabel : label;
    button.classList.toggle("done", Boolean(post[verb]));
  }
  button.hidden = post.author === me;
  draw();
  onClick(button, async () => {
    await app(`posts/${post.id}/${verb}`, post[verb] ? "DELETE" : "PUT");
    post[verb] = !post[verb];
    draw();
  });
}

$("#badge").onclick = () => inTurn(readNewest, countNew);
const nearTheEnd = new IntersectionObserver(([end]) => end.isIntersecting && inTurn(readOlder), { rootMargin: "400px" });
