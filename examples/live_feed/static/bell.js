// The bell: a badge with the number of unread groups, and a list such as "bo and 2 others liked your post".

import { $, copy, inTurn, loadPosts, me, onClick, partsOf, posts, roshi } from "./calls.js";

const GROUPS = 20, group_by = ["verb", "post"];
export const unreadKey = `unread:${me}`;

export async function readBell() {
  const [{ total }, { groups }] = await Promise.all([
    roshi("inbox", "count", { keys: [unreadKey], group_by }),
    roshi("inbox", "groups", { group_by, sample: 2, limit: GROUPS }),
  ]);
  await loadPosts(groups.map(({ events }) => events[0]));
  $("#unread").textContent = total;
  $("#unread").hidden = $("#all-read").hidden = !total;
  $("#no-groups").hidden = groups.length > 0;
  $("#groups").replaceChildren(...groups.map(row));
}

function row({ group, count, unread, events }) {
  const element = copy("#group"), [first, second] = events.map((event) => partsOf(event).who);
  const who = count === 1 ? first : `${first} and ${count === 2 ? second : `${count - 1} others`}`;
  element.classList.toggle("unread", unread > 0);
  $(".what", element).textContent = `${who} ${group.verb === "like" ? "liked" : "reposted"} your post`;
  $(".note", element).textContent = posts.get(group.post)?.text ?? "";
  $("button", element).hidden = !unread;
  onClick($("button", element), () => markRead(group));
  return element;
}

const markRead = (where) => roshi("inbox", "remove", { key: unreadKey, where });
onClick($("#all-read"), () => markRead({}));
$("#bell").onclick = () => {
  $("#inbox").style.marginTop = `${$("header").getBoundingClientRect().bottom}px`;
  inTurn(readBell);
};
