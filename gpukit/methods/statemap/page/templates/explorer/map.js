// The map: frames as dots in a chosen colouring, which a click or a lasso selects.
const map = { side: 0, colouring: null, dots: null, selected: [], lasso: null, shown: [] };
const MOST_DOTS = 4000, REACH = 5;
const regionPicture = element("img", { src: data.map.image });

const pixelRegion = (ix, iy) => (Math.min(ix, iy) >= 0 && Math.max(ix, iy) < data.map.size ? data.map.labels[ix * data.map.size + iy] : 0);
const regionAt = ([x, y]) => pixelRegion(...[x, map.side - y].map((v) => Math.floor((v / map.side) * data.map.size)));
const dotOf = (frames, i) => [(frames.x[i] / 65535) * map.side, (1 - frames.y[i] / 65535) * map.side];

/** The lines between pixels for which `group(region)` differs, in a square of side 1. */
function edges(group) {
  const path = new Path2D(), { size } = data.map;
  const edge = (ix, iy, dx, dy) => {
    path.moveTo(ix / size, 1 - iy / size);
    path.lineTo((ix + dx) / size, 1 - (iy + dy) / size);
  };
  for (let iy = 0; iy <= size; iy++) {
    for (let ix = 0; ix <= size; ix++) {
      const own = group(pixelRegion(ix, iy));
      if (own !== group(pixelRegion(ix - 1, iy))) edge(ix, iy, 0, 1);
      if (own !== group(pixelRegion(ix, iy - 1))) edge(ix, iy, 1, 0);
    }
  }
  return path;
}
const borders = edges((region) => region);

function trace(pen, path, colour, width) {
  pen.save();
  pen.scale(map.side, map.side);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width / map.side, lineCap: "round" });
  pen.stroke(path);
  pen.restore();
}

/** Every frame as a dot. They are shuffled, so that the end of a recording does not hide its beginning. */
function allDots({ codes, colours }) {
  const side = Math.round(map.side * window.devicePixelRatio), n = codes.length;
  const width = clamp(Math.round(side / Math.sqrt(2 * n)), 2, 6);
  const inks = [NO_VALUE, ...colours].map((one) => opaque(...rgb(one)));
  const corner = (place) => clamp(Math.round((place / 65535) * side - width / 2), 0, side - width);
  return picture(side, side, (pixels) => {
    for (const valued of [false, true]) {
      for (let k = 0, i = 0; k < n; k++, i = (i + 1_000_003) % n) {
        if (!track.region[i] || codes[i] > 0 !== valued) continue;
        const at = corner(65535 - track.y[i]) * side + corner(track.x[i]);
        for (let dy = 0; dy < width; dy++) for (let dx = 0; dx < width; dx++) pixels[at + dy * side + dx] = inks[codes[i]];
      }
    }
  });
}

/** The valid frames of a stretch, thinned to what can be drawn. */
function framesIn(from, to) {
  const [first, stop] = between(view.frames, from, to), every = Math.ceil((stop - first) / MOST_DOTS);
  return range(Math.ceil((stop - first) / every) || 0).map((n) => first + n * every).filter((i) => view.frames.region[i]);
}

function drawDots(pen, places, width, colourOf) {
  places.forEach(([x, y], n) => {
    pen.fillStyle = colourOf(n);
    pen.fillRect(x - width / 2, y - width / 2, width, width);
  });
}

function drawNumbers(pen) {
  const [left, right, bottom] = data.map.extent, scale = map.side / (right - left);
  Object.assign(pen, { textAlign: "center", fillStyle: "black", strokeStyle: "white", lineWidth: 2.5, lineJoin: "round" });
  data.map.middles.forEach(([x, y], r) => {
    if ((map.colouring || K > 200) && r + 1 !== view.region) return;
    const at = [String(r + 1), (x - left) * scale, map.side - (y - bottom) * scale];
    pen.strokeText(...at);
    pen.fillText(...at);
  });
}

function drawMap() {
  const { colouring } = map, { frames } = view, side = $("map").clientWidth;
  if (side !== map.side || !map.dots) [map.side, map.dots] = [side, null];
  if (!side) return;
  const pen = surface($("map"), side);
  pen.globalAlpha = zoomed() || map.selected.length ? 0.3 : 1;
  pen.drawImage((map.dots ??= colouring ? allDots(colouring) : regionPicture), 0, 0, side, side);
  pen.globalAlpha = 1;
  if (colouring) trace(pen, borders, "#00000030", 0.7);

  const inkOf = (i) => (colouring ? colouring.colours[colouring.codes[i] - 1] ?? NO_VALUE : INK);
  const every = Math.ceil(map.selected.length / (2 * MOST_DOTS)), selected = map.selected.filter((_, n) => n % every === 0);
  drawDots(pen, selected.map((i) => dotOf(track, i)), 2.5, (n) => inkOf(selected[n]));
  const inView = zoomed() ? framesIn(view.from, view.to) : [];
  map.shown = inView.map((i) => dotOf(frames, i));
  drawDots(pen, map.shown, inView.length > 300 ? 3 : 5, (n) => inkOf(Math.max(below(track.time, frames.time[inView[n]] + 1e-4) - 1, 0)));
  if (view.page) {
    const ringed = framesIn(view.page.start, endOf(view.page)), few = Math.ceil(ringed.length / 40);
    Object.assign(pen, { strokeStyle: "black", lineWidth: 1.2 });
    for (const i of ringed.filter((_, n) => n % few === 0)) {
      pen.beginPath();
      pen.arc(...dotOf(frames, i), 3.5, 0, 7);
      pen.stroke();
    }
  }
  trace(pen, (regions[view.region - 1].outline ??= edges((region) => region === view.region)), INK, 1.6);
  drawNumbers(pen);
  if (map.lasso) {
    Object.assign(pen, { strokeStyle: CHOSEN, lineWidth: 1.5 });
    pen.beginPath();
    map.lasso.forEach((point) => pen.lineTo(...point));
    pen.closePath();
    pen.stroke();
  }
}

function drawLegend() {
  const { title, colours, names, ramp } = map.colouring ?? {};
  if (!colours) return $("legend").replaceChildren("Colours repeat; numbers do not.");
  if (!ramp) return $("legend").replaceChildren(...names.map((name, n) => element("span", {}, swatch(colours[n]), name)));
  const bar = element("div", { className: "ramp", title }, ...names.map((name) => element("span", {}, name)));
  bar.style.backgroundImage = `linear-gradient(to right, ${colours})`;
  return $("legend").replaceChildren(bar);
}

function colourWith(colouring) {
  Object.assign(map, { colouring, dots: null });
  drawLegend();
  drawMap();
}

/** A page on disk holds its colourings. The viewer asks for the others. */
function recolour() {
  const way = $("colour").value;
  const known = way === "state" ? data.states.colouring : data.colourings[way];
  return Promise.all([tell("way"), known || way === "region" ? colourWith(known ?? null) : tell("colouring")]);
}

/** Select frames of the track, in order of time. Those close in time make one moment. */
function selectFrames(frames, lasso = null) {
  const apart = Math.max(2.5 * track.step, Math.min(2, (data.end - data.start) / 200)), found = [];
  for (const time of frames.map((i) => track.time[i])) {
    const last = found.at(-1);
    if (last && time - endOf(last) < apart && !gapAt((time + endOf(last)) / 2)) {
      Object.assign(last, { duration: time + track.step - last.start, frames: last.frames + 1 });
    } else found.push({ start: time, duration: track.step, frames: 1 });
  }
  Object.assign(map, { selected: frames, lasso });
  drawMap();
  return showList("selected", found.sort((a, b) => b.frames - a.frames));
}

function encloses(polygon, [x, y]) {
  let inside = false;
  for (let i = 0, j = polygon.length - 1; i < polygon.length; j = i++) {
    const a = polygon[i], b = polygon[j];
    if (a[1] > y !== b[1] > y && x < a[0] + ((y - a[1]) * (b[0] - a[0])) / (b[1] - a[1])) inside = !inside;
  }
  return inside;
}
const validFrames = () => range(track.time.length).filter((i) => track.region[i]);

onPointer($("map"), {
  hint: (point) => regionAt(point) && `region ${regionAt(point)}`,
  click(point) {
    const frames = validFrames(), away = frames.map((i) => dotOf(track, i)).map(([x, y]) => Math.hypot(x - point[0], y - point[1]));
    // Within a region, a click always reaches the nearest frame.
    const reach = Math.max(REACH, regionAt(point) ? away.reduce((a, b) => Math.min(a, b), Infinity) : 0);
    chooseRegion(regionAt(point));
    selectFrames(frames.filter((_, n) => away[n] <= reach));
  },
  drag(points) {
    map.lasso = points;
    drawMap();
  },
  drop(points) {
    const polygon = points.filter((_, n) => n % Math.ceil(points.length / 100) === 0);
    selectFrames(validFrames().filter((i) => encloses(polygon, dotOf(track, i))), polygon);
  },
});
keys.Escape = () => void (map.selected.length && selectFrames([]), chooseStretch(null));

$("colour").append(...[...(data.states ? ["state"] : []), "region", ...data.ways].map((way) => new Option(way)));
$("colour").onchange = recolour;
on("start", () => regionPicture.decode().then(recolour));
on("states", () => $("colour").value === "state" && recolour());
on("window frames region page size", () => $("legend").hasChildNodes() && drawMap());
