// The timeline: tracks above one axis of time, and the ways to move along it.
// A track has a `height()`, which is 0 to hide it, and `draw(pen, axis, height)`. It may have `names()`
// for its rows, `hint(time, share)` and `click(time, share)`, where `share` counts from its top.
const tracks = [];
const timeline = { axis: null, boxes: [] };

function drawTimeline() {
  const canvas = $("timeline");
  let top = 0;
  const boxes = tracks.filter((one) => one.height()).map((one) => {
    const box = { track: one, top, height: one.height() };
    top += box.height + 4;
    return box;
  });
  const pen = surface(canvas, top + TICKS_HEIGHT);
  const axis = timeAxis(view.from, view.to, Math.max(canvas.clientWidth - MARGIN.left - MARGIN.right, 50));
  Object.assign(timeline, { axis, boxes, bottom: top - 4 });
  pen.translate(MARGIN.left, 0);
  for (const box of boxes) {
    pen.save();
    pen.translate(0, box.top);
    Object.assign(pen, { fillStyle: INK, textAlign: "right" });
    for (const [share, name] of box.track.names()) {
      pen.fillText(fitted(pen, name, MARGIN.left - 8), -6, clamp(share * box.height, 5, box.height - 5));
    }
    pen.beginPath();
    pen.rect(0, 0, axis.width, box.height);
    pen.clip();
    pen.fillStyle = "#f3f5f7";
    pen.fill();
    box.track.draw(pen, axis, box.height);
    pen.restore();
  }
  for (const [from, to] of axis.squeezed) {
    pen.clearRect(axis.x(from), 0, axis.x(to) - axis.x(from), top);
    pen.fillStyle = SOFT;
    for (let y = 0; y < top - 6; y += 6) pen.fillRect((axis.x(from) + axis.x(to)) / 2, y, 1, 2);
  }
  drawTicks(pen, axis, top - 4);
  placeMarkers();
}

/** Lay `marker` over `stretch` on `axis`, or hide it. */
function place(marker, stretch, axis, height) {
  marker.hidden = !stretch || endOf(stretch) < axis.from || stretch.start > axis.to;
  if (marker.hidden) return;
  const [left, right] = [stretch.start, endOf(stretch)].map((t) => axis.x(clamp(t, axis.from, axis.to)));
  Object.assign(marker.style, { left: `${MARGIN.left + left}px`, width: `${right - left}px`, height: `${height}px` });
  marker.classList.toggle("from-before", stretch.start < axis.from - 1e-6);
  marker.classList.toggle("goes-on", endOf(stretch) > axis.to + 1e-6);
}

function placeMarkers() {
  const { axis, bottom } = timeline;
  if (!axis) return;
  place($("stretch-marker"), view.stretch, axis, bottom);
  place($("page-marker"), view.page?.duration < view.to - view.from - 1e-6 && view.page, axis, bottom);
}

/** The stretch between the ends of a drag on `axis`. */
function dragged(points, axis) {
  const [a, b] = [points[0], points.at(-1)].map(([x]) => axis.time(clamp(x - MARGIN.left, 0, axis.width)));
  return { start: Math.min(a, b), duration: Math.abs(b - a) };
}

function under([x, y]) {
  const box = timeline.boxes.find(({ top, height }) => y >= top && y < top + height);
  const inside = x >= MARGIN.left && x <= MARGIN.left + timeline.axis.width;
  return inside && box ? [box.track, timeline.axis.time(x - MARGIN.left), (y - box.top) / box.height] : [];
}

onPointer($("timeline"), {
  hint(point) {
    const [own, time, share] = under(point);
    if (!own) return "";
    const gap = gapAt(time);
    const told = own.hint?.(time, share) || (gap && `nothing was recorded for ${lasting(gap[1] - gap[0])}`);
    return moment(time, digitsFor(timeline.axis.perPixel)) + (told ? `: ${told}` : "");
  },
  click(point) {
    const [own, time, share] = under(point);
    if (own && !own.click?.(time, share)) lookAt(time);
  },
  drag: (points) => place($("stretch-marker"), dragged(points, timeline.axis), timeline.axis, timeline.bottom),
  drop(points, event) {
    const stretch = dragged(points, timeline.axis);
    if (!stretch.duration) return placeMarkers();
    chooseStretch(stretch);
    return event.shiftKey || zoom(stretch.start, endOf(stretch));
  },
});

function zoomAbout(time, factor) {
  const { from, to } = view;
  return zoom(time + (from - time) * factor, time + (to - time) * factor);
}
$("timeline").addEventListener("wheel", (event) => {
  if (!event.ctrlKey) return;
  event.preventDefault();
  zoomAbout(timeline.axis.time(event.offsetX - MARGIN.left), Math.exp(clamp(event.deltaY, -50, 50) / 100));
}, { passive: false });

/** Bring `time` into the window. Where there are traces, they go there. */
function lookAt(time) {
  const span = view.to - view.from;
  if (time < view.from || time >= view.to) zoom(time - span / 2, time + span / 2);
  view.time = time;
  return tell("time");
}

function slide(share) {
  const span = view.to - view.from, start = skippingGap(view.from + share * span, span, share > 0);
  return zoom(start, start + span);
}

/** Zooming keeps the traces, or else the chosen stretch, where they are on the screen. */
function focus() {
  const inside = [view.page, view.stretch].find((one) => one && one.start >= view.from && one.start < view.to);
  const middle = timeline.axis.time(timeline.axis.width / 2);
  return inside ? Math.min(inside.start + inside.duration / 2, view.to) : gapAt(middle)?.[1] ?? middle;
}
$("earlier").onclick = keys.ArrowLeft = () => slide(-0.5);
$("later").onclick = keys.ArrowRight = () => slide(0.5);
$("closer").onclick = keys["+"] = keys["="] = () => zoomAbout(focus(), 1 / 3);
$("wider").onclick = keys["-"] = () => zoomAbout(focus(), 3);
$("whole").onclick = keys["0"] = () => zoom(data.start, data.end);

function describeWindow() {
  const { frames } = view, [first, stop] = between(frames, view.from, view.to);
  const counts = new Array(K + 1).fill(0);
  for (let i = first; i < stop; i++) counts[frames.region[i]]++;
  const most = range(K + 1).filter((r) => counts[r]).sort((a, b) => counts[b] - counts[a]).slice(0, 3);
  const parts = most.map((r) => `${r ? "region " + r : "masked"} (${percent(counts[r] / (stop - first))})`);
  const digits = digitsFor((view.to - view.from) / 100);
  const when = `${zoomed() ? "From" : "The whole recording, from"} ${moment(view.from, digits)} to ${moment(view.to, digits)}`;
  $("stretch").textContent = [
    `${when}: ${parts.length ? "most often " + parts.join(", ") : "nothing was recorded"}.`,
    data.spectrogram ? "In the spectrogram, red is stronger than usual." : "",
    timeline.axis.squeezed.length ? "Dotted lines are long gaps." : "", frames.note, data.events.note,
  ].join(" ");
  for (const id of ["earlier", "later", "wider", "whole"]) $(id).disabled = !zoomed();
}

on("start window frames tracks states region size", drawTimeline);
on("start window frames", describeWindow);
on("stretch page", placeMarkers);
