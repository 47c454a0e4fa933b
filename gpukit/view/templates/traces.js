// A page of raw traces. In a short window the page is the window; in a longer one, a part of it.
const { longestPage, noSignal } = data.served;
const signal = (exposed.signal = { shown: null, axis: null, spacing: 0, rowHeight: 0, centres: [] });
const GAINS = range(12).flatMap((n) => [1, 1.5, 2, 3, 5, 7].map((digit) => Number((digit * 10 ** (n - 4)).toPrecision(2))));
const JOINED_S = Math.min(30, longestPage);
const pageLength = () => Math.min(Number($("page-length").value), longestPage, data.end - data.start);
const signalWidth = () => Math.max($("signal").clientWidth - MARGIN.left - MARGIN.right, 50);

function setPage(start, duration) {
  const page = { start: clamp(start, data.start, data.end - duration), duration };
  if (Math.abs(page.start - view.page?.start) + Math.abs(duration - view.page?.duration) < 1e-9) return signal.loading;
  view.page = page;
  return tell("page");
}

function followWindow() {
  const span = view.to - view.from, length = pageLength(), { page } = view;
  if (span <= Math.max(JOINED_S, length) + 1e-6) return setPage(view.from, span);
  const inside = page && page.start > view.from - 1e-6 && page.start < view.to;
  return setPage(Math.min(inside ? page.start : skippingGap(view.from, length, true), view.to - length), length);
}

/** Put the page at `start`. The window goes along if the page would leave it. */
function turnTo(start) {
  const { duration } = view.page, span = view.to - view.from, turned = setPage(start, duration);
  const inside = view.page.start > view.from - 1e-6 && endOf(view.page) < view.to + 1e-6;
  const from = view.page.start - (span - duration) / 2;
  return Promise.all([turned, inside || zoom(from, from + span)]);
}
const turn = (way) => (event) => {
  const { start, duration } = view.page;
  return turnTo(skippingGap(start + way * duration * (event.shiftKey ? 0.1 : 1), duration, way > 0));
};

/** Each channel's median, and the 98th percentile of its distance from that. */
function levels(pieces, row) {
  const values = pieces.flatMap(({ values: own, length }) => {
    const every = Math.ceil(length / 300) | 1;
    return range(Math.ceil(length / every)).map((i) => own[row * length + i * every]);
  });
  const sorted = Float32Array.from(values.filter(Number.isFinite)).sort();
  const at = (share) => sorted[Math.floor(share * sorted.length)] ?? 0;
  return [at(0.5), at(0.98) - at(0.02)];
}

function drawSignal() {
  const { shown } = signal, names = shown?.channels ?? [];
  const scroll = $("signal-scroll");
  const room = Math.max(window.innerHeight - scroll.getBoundingClientRect().top - window.scrollY - TICKS_HEIGHT, 340);
  scroll.style.maxHeight = `${room}px`;
  const rowHeight = clamp(Math.floor((room - 2) / (names.length + 1)), 14, 90);
  const height = Math.max(rowHeight * (names.length + 1), Math.floor(room) - 2), pen = surface($("signal"), height);
  const top = Math.floor((height - rowHeight * names.length) / 2);
  if (!shown) return;
  const axis = timeAxis(shown.start, endOf(shown), signalWidth());
  const found = names.map((_, row) => levels(shown.pieces, row));
  const usual = found.map(([, spread]) => spread).filter(Boolean).sort((a, b) => a - b);
  if (usual.length) signal.spacing ||= GAINS.find((gain) => gain >= 1.3 * usual[usual.length >> 1]) ?? GAINS.at(-1);
  Object.assign(signal, { axis, top, rowHeight, centres: found.map(([centre]) => centre) });
  $("gain").textContent = signal.spacing ? `${signal.spacing} µV` : "";
  if (!$("channels").value) $("channels").placeholder = `channels: all ${names.length}`;

  pen.translate(MARGIN.left, 0);
  pen.fillStyle = "#e6e9ed";
  for (const time of axis.ticks) pen.fillRect(axis.x(time) - 0.5, 0, 1, height);
  for (const [from, to] of gaps.filter(([from, to]) => to > axis.from && from < axis.to)) {
    const [left, right] = [from, to].map((t) => axis.x(clamp(t, axis.from, axis.to)));
    pen.fillRect(left, 0, right - left, height);
  }
  // Where a file begins, the signal may jump.
  pen.fillStyle = SOFT;
  for (const start of partStarts.filter((t) => t > axis.from && t < axis.to)) pen.fillRect(axis.x(start) - 1, 0, 1, height);
  const failing = data.faults.filter((fault) => fault.start < axis.to && endOf(fault) > axis.from);
  const scale = rowHeight / (signal.spacing || 1);
  Object.assign(pen, { textAlign: "right", lineWidth: 1 / window.devicePixelRatio });
  names.forEach((name, row) => {
    const middle = top + (row + 0.5) * rowHeight;
    pen.fillStyle = pen.strokeStyle = failing.some((fault) => fault.channel === name) ? "#a40e26" : INK;
    pen.fillText(fitted(pen, name, MARGIN.left - 8), -6, middle);
    pen.beginPath();
    for (const { start, step, length, values } of shown.pieces) {
      const left = axis.x(start), dx = step / axis.perPixel;
      for (let i = 0, joined = false; i < length; i++) {
        const y = clamp(middle - (values[row * length + i] - signal.centres[row]) * scale, -1e4, 1e4);
        if (joined && y === y) pen.lineTo(left + i * dx, y);
        else if (y === y) pen.moveTo(left + i * dx, y);
        joined = y === y;
      }
    }
    pen.stroke();
  });
  const ruler = surface($("signal-ticks"), TICKS_HEIGHT);
  ruler.translate(MARGIN.left, 0);
  drawTicks(ruler, axis, 0);
  markSignal();
  tell("signal");
}
const markSignal = () => signal.axis && place($("signal-marker"), view.stretch, signal.axis, $("signal").clientHeight);

const loadSignal = latest(async () => {
  const query = { ...view.page, pixels: Math.min(Math.round(signalWidth() * window.devicePixelRatio), 4000) };
  for (const name of ["channels", "montage", "highpass", "lowpass", "notch"]) query[name] = $(name).value;
  try {
    signal.shown = await ask("traces", query);
    const why = gapAt(query.start) ? "Nothing was recorded here." : "The recording of this time was not found.";
    $("no-signal").textContent = signal.shown.pieces.length ? "" : why;
  } catch (error) {
    // Traces of another time must not stay under this one's marker.
    [signal.shown, $("no-signal").textContent] = [null, error.message];
  }
  drawSignal();
});

function amplify(way) {
  if (!signal.spacing) return;
  signal.spacing = GAINS[clamp(GAINS.indexOf(signal.spacing) - way, 0, GAINS.length - 1)];
  drawSignal();
}

onFirst("start window", followWindow);
on("time", () => turnTo(view.time - view.page.duration / 10));
$("page-back").onclick = keys.ArrowLeft = turn(-1);
$("page-on").onclick = keys.ArrowRight = turn(1);
$("page-length").onchange = () => {
  const { start, duration } = view.page;
  return duration < view.to - view.from - 1e-6 ? followWindow() : zoom(start, start + pageLength());
};

if (noSignal) {
  $("no-signal").textContent = noSignal;
  $("signal-controls").hidden = $("signal-scroll").hidden = $("signal-ticks").hidden = true;
} else {
  onFirst("page size", () => (signal.loading = loadSignal()));
  on("stretch", markSignal);
  for (const name of ["channels", "montage", "highpass", "lowpass", "notch"]) $(name).onchange = loadSignal;
  $("louder").onclick = keys["]"] = () => amplify(1);
  $("softer").onclick = keys["["] = () => amplify(-1);
  onPointer($("signal"), {
    hint([x, y]) {
      const name = signal.shown?.channels[Math.floor((y - signal.top) / signal.rowHeight)];
      return name && `${name}, ${moment(signal.axis.time(Math.max(x - MARGIN.left, 0)), 2)}`;
    },
    click([x]) {
      view.instant = signal.axis?.time(Math.max(x - MARGIN.left, 0));
      tell("instant");
    },
    drag: (points) => signal.axis && place($("signal-marker"), dragged(points, signal.axis), signal.axis, $("signal").clientHeight),
    drop: (points) => signal.axis && chooseStretch(dragged(points, signal.axis)),
  });
}
