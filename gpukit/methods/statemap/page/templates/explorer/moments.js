// Lists of stretches, and stepping through them.
const lists = {
  unusual: { items: data.unusual, empty: data.states ? "No stretch lies far from the common states." : "No novel stretch is listed." },
  selected: { items: [], empty: "Click the map, or draw a loop on it." },
};
const walk = { name: "unusual", at: -1 };
const LISTED = 100;

function drawList() {
  const { items, empty } = lists[walk.name], first = Math.max(walk.at - (walk.at % LISTED), 0);
  $("tabs").replaceChildren(...Object.entries(lists).map(([name, list]) => element("button", {
    id: `list-${name}`, ariaPressed: name === walk.name, onclick: () => showList(name),
  }, name + (name === walk.name && list.items.length ? ` ${list.items.length.toLocaleString("en")}` : ""))));
  $("moments").start = first + 1;
  $("moments").replaceChildren(...items.slice(first, first + LISTED).map((item, n) => element(
    "li", { ariaCurrent: first + n === walk.at, onclick: () => visit(first + n) },
    element("b", {}, moment(item.start, +(item.duration < 1))), ` for ${lasting(item.duration)} `,
    ...(walk.remarks?.(item) ?? []), element("span", { className: "note" }, item.text ?? ""),
  )));
  const current = $("moments").querySelector("[aria-current=true]");
  $("moments").scrollTop = current ? current.offsetTop - ($("moments").clientHeight - current.offsetHeight) / 2 : 0;
  $("no-moments").textContent = items.length ? "" : empty;
  $("previous").disabled = walk.at <= 0;
  $("next").disabled = walk.at >= items.length - 1;
}

/** Go to a stretch of the list. The map's own keep the zoom, since they are seen against the rest. */
function visit(at) {
  const item = lists[walk.name].items[at];
  if (!item) return undefined;
  walk.at = at;
  drawList();
  const margin = Math.max(item.duration, Math.min(60, (data.end - data.start) / 8));
  if (walk.name !== "selected" || !served) zoom(item.start - margin, endOf(item) + margin);
  chooseStretch(item);
  return lookAt(item.start);
}

function showList(name, items) {
  Object.assign(walk, { name, at: -1 });
  if (items) lists[name].items = items;
  drawList();
  return Promise.all([tell("tracks"), items && tell(name)]);
}

$("next").onclick = keys.n = () => visit(walk.at + 1);
$("previous").onclick = keys.p = () => visit(walk.at - 1);
tracks.splice(1, 0, barTrack(() => [walk.name], () => lists[walk.name].items, CHOSEN));
on("start", drawList);
