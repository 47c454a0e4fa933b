// Times in words, and the axis of time, on which long gaps are squeezed.
const DAY = 86400, LONG_GAP = 600;
const partStarts = data.parts.map(([start]) => start);
const partAt = (time) => Math.max(below(partStarts, time + 1e-7) - 1, 0);
const sinceFirstDay = (time) => time + data.parts[partAt(time)][2];
const dayOf = (time) => Math.floor(Math.max(sinceFirstDay(time), 0) / DAY) + 1;
const byClock = data.dayBegins !== null;
const severalDays = byClock && dayOf(data.end - 1e-3) > 1;
const digitsFor = (step) => clamp(Math.ceil(-Math.log10(step) - 1e-9), 0, 6);

const gaps = data.parts.slice(1)
  .map(([start], n) => [data.parts[n][0] + data.parts[n][1], start])
  .filter(([from, to]) => to - from > 1e-3);
const gapStarts = gaps.map(([from]) => from);

/** The gap that holds `time`, if one does. */
function gapAt(time) {
  const gap = gaps[below(gapStarts, time + 1e-9) - 1];
  return gap && time < gap[1] ? gap : undefined;
}

/** Where `span` seconds from `start` begin if they skip a gap that would swallow them. */
function skippingGap(start, span, forwards) {
  const gap = gapAt(start);
  if (!gap || start + span > gap[1]) return start;
  return forwards ? gap[1] : gap[0] - span;
}

function clockFace(seconds, digits) {
  const scale = 10 ** digits;
  const ticks = Math.round(seconds * scale);
  const whole = Math.floor(ticks / scale);
  const two = (n) => String(n).padStart(2, "0");
  const rest = digits ? "." + String(ticks % scale).padStart(digits, "0") : "";
  const hours = Math.floor(whole / 3600);
  return `${byClock ? two(hours % 24) : hours}:${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}${rest}`;
}

/** What the clock showed at `time`; without a clock, the time from the start. */
const reading = (time) => (byClock ? sinceFirstDay(time) + data.dayBegins : time);
function face(time, digits = 0) {
  if (!data.timed) return `frame ${time.toFixed(digits)}`;
  return byClock || data.end > 300 ? clockFace(reading(time), digits) : `${time.toFixed(digits)} s`;
}
const moment = (time, digits = 0) => (severalDays ? `day ${dayOf(time)}, ` : "") + face(time, digits);

function lasting(seconds) {
  if (!data.timed) return `${round(seconds)} frames`;
  const [unit, length] = [["days", DAY], ["h", 3600], ["min", 60]].find(([, n]) => seconds >= 2.5 * n) ?? ["s", 1];
  return `${round(seconds / length)} ${unit}`;
}

const TICK_STEPS = [1e-4, 1e-3, 0.01, 0.1, 1].flatMap((unit) => [unit, 2 * unit, 5 * unit]);
TICK_STEPS.push(10, 20, 30, 60, 120, 300, 600, 1200, 1800, ...[1, 2, 4, 6, 12].map((h) => h * 3600));

/** `from` to `to` over `width` pixels: `x(time)`, `time(x)`, the `squeezed` gaps and the `ticks`. */
function timeAxis(from, to, width) {
  const cut = gaps.map((gap) => gap.map((t) => clamp(t, from, to))).filter(([a, b]) => b - a > LONG_GAP);
  const recorded = to - from - cut.reduce((sum, [a, b]) => sum + b - a, 0);
  const narrow = recorded * Math.min(0.025, 0.25 / cut.length);
  const squeezed = recorded > 0 ? cut.filter(([a, b]) => b - a > 2 * narrow) : [];
  const knots = [from, ...squeezed.flat(), to];
  let length = 0;
  const lengths = knots.map((t, n) => (length += n ? (n % 2 ? t - knots[n - 1] : narrow) : 0));
  const places = lengths.map((own) => (own * width) / length);
  const along = (xs, ys) => (value) => {
    const n = clamp(below(xs, value), 1, xs.length - 1);
    return ys[n - 1] + ((value - xs[n - 1]) * (ys[n] - ys[n - 1])) / (xs[n] - xs[n - 1] || Infinity);
  };
  const x = along(knots, places);
  const wanted = (length / width) * (length < 20 ? 90 : 70);
  const step = TICK_STEPS.find((s) => s >= wanted) ?? Math.ceil(wanted / DAY) * DAY;
  const ticks = range(squeezed.length + 1).flatMap((n) => {
    const [a, b] = knots.slice(2 * n), shift = reading(a) - a;
    const first = Math.ceil((a + shift) / step);
    return range(Math.max(Math.floor((b + shift) / step) - first + 1, 0)).map((i) => (first + i) * step - shift);
  });
  return { from, to, width, x, time: along(places, knots), squeezed, ticks, step, perPixel: length / width };
}

/** Write the ticks of `axis` below `top`, with the day wherever it changes. */
function drawTicks(pen, axis, top) {
  let [free, day] = [-Infinity, 0];
  Object.assign(pen, { fillStyle: SOFT, textAlign: "center" });
  for (const time of axis.ticks) {
    const full = face(time, digitsFor(axis.step));
    const text = axis.step >= 60 && byClock ? clockFace(reading(time) + 30, 0).slice(0, -3) : full;
    const [x, half] = [axis.x(time), pen.measureText(text).width / 2];
    pen.fillRect(x - 0.5, top, 1, 4);
    if (x - half < free || x + half > axis.width + MARGIN.right) continue;
    pen.fillText(text, x, top + 12);
    if (severalDays && dayOf(time) !== day) pen.fillText(`day ${(day = dayOf(time))}`, x, top + 25);
    free = x + half + 8;
  }
}
const TICKS_HEIGHT = severalDays ? 33 : 21;
const MARGIN = { left: 92, right: 14 };
