// The data that page/explorer.py writes, what is being looked at, and who is told when that changes.
const $ = (id) => document.getElementById(id);

function unpack(json) {
  return JSON.parse(json, (_, value) => {
    if (!value || typeof value.packed !== "string") return value;
    const bytes = Uint8Array.fromBase64?.(value.packed) ?? Uint8Array.from(atob(value.packed), (one) => one.charCodeAt(0));
    return new window[value.type](bytes.buffer);
  });
}
const withTimes = (frames) => ({ ...frames, time: new Float64Array(frames.ticks).map((n) => frames.first + n * frames.tick) });

const data = unpack($("explorer-data").textContent);
const { regions, channels, freqs } = data;
const K = regions.length;
const track = withTimes(data.track);

// `from` and `to` are the timeline's window. A stretch has a `start` and a `duration`, in seconds.
const view = { from: data.start, to: data.end, region: data.first, stretch: null, page: null, frames: track };

const listeners = {};
const on = (topics, listener) => topics.split(" ").forEach((topic) => (listeners[topic] ??= []).push(listener));
/** As `on`, but before the others: the server can then work while they draw. */
const onFirst = (topics, listener) => topics.split(" ").forEach((topic) => (listeners[topic] ??= []).unshift(listener));
const tell = (topic) => Promise.all((listeners[topic] ?? []).map((listener) => listener()));

const INK = "#222222", SOFT = "#57606a", CHOSEN = "#b35900", NO_VALUE = "#cfd4da";
const DIVERGING = ["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"];
const FONT = getComputedStyle(document.body).fontFamily;
const range = (n) => [...Array(Math.max(n, 0)).keys()];
const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const round = (value) => String(Number(value.toPrecision(3)));
const percent = (share) => (share > 0 && share < 0.001 ? "<0.1" : (100 * share).toFixed(1)) + "%";
const largest = (values) => values.reduce((a, b) => (b > a ? b : a), 0);
const rgb = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const opaque = (red, green, blue) => red | (green << 8) | (blue << 16) | (255 << 24);
const endOf = (stretch) => stretch.start + stretch.duration;
const zoomed = () => view.from > data.start || view.to < data.end;

/** How many of the ascending `values` lie below `limit`. */
function below(values, limit) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < limit) low = middle + 1;
    else high = middle;
  }
  return low;
}
const between = (frames, from, to) => [below(frames.time, from - frames.step * 0.999), below(frames.time, to)];

/** Show `from` to `to`, or the nearest window that the recording allows. */
function zoom(from, to) {
  const whole = data.end - data.start;
  const span = Math.min(Math.max(to - from, data.shortest ?? 4 * track.step), whole);
  view.from = span < whole ? clamp((from + to - span) / 2, data.start, data.end - span) : data.start;
  view.to = span < whole ? view.from + span : data.end;
  if (!(view.frames.from <= view.from && view.frames.to >= view.to)) view.frames = track;
  return tell("window");
}

function chooseStretch(stretch) {
  view.stretch = stretch && { start: stretch.start, duration: stretch.duration };
  return tell("stretch");
}

function chooseRegion(region) {
  if (!regions[region - 1]) return undefined;
  view.region = region;
  return tell("region");
}

/** An element with `children`. Strings among them stay text. */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function swatch(colour) {
  const made = element("span", { className: "swatch" });
  made.style.background = colour;
  return made;
}

/** The cleared context of a canvas, which counts in CSS pixels. */
function surface(canvas, height) {
  const scale = window.devicePixelRatio;
  canvas.style.height = `${height}px`;
  [canvas.width, canvas.height] = [canvas.clientWidth * scale, height * scale].map(Math.round);
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  return Object.assign(pen, { font: `11px ${FONT}`, textBaseline: "middle" });
}

/** `text`, cut to `width` pixels. */
function fitted(pen, text, width) {
  if (pen.measureText(text).width <= width) return text;
  let letters = [...text].slice(0, width / 2);
  while (letters.length && pen.measureText(letters.join("") + "…").width > width) letters = letters.slice(0, -1);
  return letters.length ? letters.join("") + "…" : "";
}

/** A canvas of `width` by `height` pixels, each of which `fill` sets to an `opaque` colour. */
function picture(width, height, fill) {
  const image = new ImageData(width, height);
  fill(new Uint32Array(image.data.buffer));
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** Calls `click(point)`, or else `drag(points)` as the pointer moves and `drop(points)` at the end. */
function onPointer(target, { click, drag, drop, hint }) {
  const at = (event) => {
    const box = target.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  let points = null, moved = false;
  target.onpointerdown = (event) => {
    if (event.button) return;
    target.setPointerCapture(event.pointerId);
    [points, moved] = [[at(event)], false];
  };
  target.onpointermove = (event) => {
    const point = at(event), text = !points && hint?.(point), { style } = $("hint");
    $("hint").hidden = !text;
    $("hint").textContent = text || "";
    style.left = `${Math.min(event.clientX + 12, window.innerWidth - $("hint").offsetWidth - 16)}px`;
    style.top = `${event.clientY + 16}px`;
    if (!points) return;
    points.push(point);
    moved ||= Math.hypot(point[0] - points[0][0], point[1] - points[0][1]) > 4;
    if (moved) drag(points);
  };
  target.onpointerup = (event) => {
    const whole = points && [...points, at(event)];
    points = null;
    if (whole) moved ? drop(whole, event) : click(whole[0]);
  };
  target.onpointercancel = () => (points = null);
  target.onpointerleave = () => ($("hint").hidden = true);
}

const keys = {};
document.addEventListener("keydown", (event) => {
  const typing = event.target.matches(/Left|Right/.test(event.key) ? "input, video" : "input, video, select");
  if (typing || event.ctrlKey || event.metaKey || event.altKey || !keys[event.key]) return;
  if (keys[event.key](event) !== false) event.preventDefault();
});

/** What the viewer's scripts add to `window.explorer`, through which tests and benchmarks look. */
const exposed = {};
