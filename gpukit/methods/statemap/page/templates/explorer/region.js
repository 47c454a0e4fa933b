// The chosen region: its spectrum, its electrodes, typical visits, and where it leads.
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const SCALE = DIVERGING.map((colour, i) => [i / 4, colour]);
let shownVisit = 0;

// Plotly reads a few HTML tags in any string, so users' names go through this.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const brief = (text) => plain(text.length > 26 ? text.slice(0, 25) + "…" : text);
const chosen = () => regions[view.region - 1];
const fixed = (axis) => ({ fixedrange: true, showgrid: false, zeroline: false, ...axis });
const HIDDEN = { visible: false, fixedrange: true };

function draw(id, traces, layout) {
  const font = { size: 12, color: INK, family: FONT };
  const margin = { l: 44, r: 6, t: 6, b: 38 };
  return Plotly.react(id, traces, { font, margin, showlegend: false, ...layout }, CONFIG);
}

function say(id, text) {
  const note = { text, xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false };
  draw(id, [], { xaxis: { ...HIDDEN }, yaxis: { ...HIDDEN }, annotations: [note] });
}

function named(names, most) {
  const every = Math.ceil(names.length / most);
  const tickvals = range(names.length).filter((i) => i % every === 0);
  return { tickvals, ticktext: tickvals.map((i) => brief(names[i])), automargin: true };
}

/** The mean amplitudes [channel][band] of a region, or of the whole recording for 0. */
function profile(region) {
  const { values, low, step } = data.profiles;
  const bands = Math.max(freqs.length, 1);
  return channels.map((_, c) => range(bands).map((f) => {
    const code = values[(region * channels.length + c) * bands + f];
    if (!freqs.length) return code;
    return code ? 2 ** (low + (code - 1) * step) : NaN;
  }));
}
const usual = profile(0);

function ratioScale(limit) {
  const factor = [100, 30, 10, 5, 3, 2, 1.5, 1.2, 1.1, 1.05].find((f) => Math.log2(f) <= limit);
  const tickvals = [-1, 0, 1].map((sign) => sign * Math.log2(factor));
  return { thickness: 10, outlinewidth: 0, tickvals, ticktext: [`÷${factor}`, "1", `×${factor}`] };
}

function drawSpectrum() {
  const mine = profile(view.region);
  if (!chosen().sampled) return say("spectrum", "No sampled frame lies in this region.");
  const xaxis = fixed({ ...named(channels, $("spectrum").clientWidth / 14), tickangle: -90, tickfont: { size: 10 } });
  if (!freqs.length) {
    const y = mine.map((row, c) => row[0] - usual[c][0]);
    const bars = { type: "bar", y, hovertext: channels.map(plain), hoverinfo: "text+y", marker: { color: chosen().colour } };
    return draw("spectrum", [bars], { xaxis, yaxis: fixed({ title: { text: "mean, less that of all frames" }, automargin: true }) });
  }
  const grid = (cell) => freqs.map((_, f) => channels.map((_, c) => cell(c, f)));
  const ratio = $("scale").value === "ratio";
  const z = grid((c, f) => Math.log2(ratio ? mine[c][f] / usual[c][f] : mine[c][f]));
  const limit = Math.max(0.1, largest(z.flat().map(Math.abs)));
  const sorted = Float64Array.from(z.flat().filter(Number.isFinite)).sort();
  const [least, most] = [sorted[0], sorted[sorted.length - 1]];
  const tickvals = [0.05, 0.5, 0.95].map((part) => least + part * (most - least));
  const colours = ratio
    ? { colorscale: SCALE, zmin: -limit, zmax: limit, colorbar: ratioScale(limit) }
    : { colorscale: "Viridis", colorbar: { thickness: 10, outlinewidth: 0, tickvals, ticktext: tickvals.map((v) => round(2 ** v) + " µV") } };
  const text = grid((c, f) => `${plain(channels[c])}, ${round(freqs[f])} Hz: ${round(mine[c][f])} µV (×${round(mine[c][f] / usual[c][f])})`);
  return draw("spectrum", [{ type: "heatmap", z, text, hoverinfo: "text", hoverongaps: false, ...colours }], {
    xaxis,
    yaxis: fixed({ tickvals: data.bandTicks[0], ticktext: data.bandTicks[1], title: { text: "frequency (Hz)", standoff: 4 } }),
  });
}

function drawElectrodes() {
  if (!chosen().sampled) return say("electrodes", "No sampled frame.");
  const peaks = profile(view.region).map((row, c) => {
    const ratios = row.map((value, f) => value / usual[c][f]);
    const ratio = largest(ratios);
    return { c, ratio, hz: freqs[ratios.indexOf(ratio)] };
  }).filter((peak) => peak.ratio > 0).sort((a, b) => b.ratio - a.ratio);
  const name = ({ c }) => channels[c] + (data.anatomy[c] ? `, ${data.anatomy[c]}` : "");
  const size = ({ ratio, hz }) => `×${round(ratio)} at ${round(hz)} Hz`;
  const hover = (list) => ({ hoverinfo: "text", hovertext: list.map((p) => `${plain(name(p))}: ${size(p)}`) });
  const placed = peaks.filter(({ c }) => data.positions[c]);
  if (placed.length < 2) {
    return drawBars("electrodes", peaks.slice(0, 10).map((p) => (
      { name: name(p), value: p.ratio, text: size(p), colour: chosen().colour })));
  }
  const limit = Math.max(0.1, largest(placed.map((p) => Math.abs(Math.log2(p.ratio)))));
  const dots = {
    mode: "markers+text", ...hover(placed), textposition: "top center", textfont: { size: 10 }, cliponaxis: false,
    x: placed.map(({ c }) => data.positions[c][0]), y: placed.map(({ c }) => data.positions[c][1]),
    text: placed.map(({ c }, rank) => (rank < 3 ? brief(channels[c]) : "")),
    marker: {
      size: 13, color: placed.map((p) => Math.log2(p.ratio)), colorscale: SCALE, cmin: -limit, cmax: limit,
      colorbar: ratioScale(limit), line: { color: "#777777", width: 0.7 },
    },
  };
  return draw("electrodes", [dots], {
    margin: { l: 16, r: 6, t: 18, b: 10 }, xaxis: { ...HIDDEN }, yaxis: { ...HIDDEN, scaleanchor: "x" },
  });
}

function drawBars(id, rows) {
  const bars = {
    type: "bar", orientation: "h", x: rows.map((r) => r.value), y: range(rows.length), hoverinfo: "none",
    text: rows.map((r) => plain(r.text)), textposition: "outside", cliponaxis: false, constraintext: "none",
    marker: { color: rows.map((r) => r.colour) },
  };
  return draw(id, [bars], {
    margin: { l: 10, r: 6, t: 6, b: 6 }, xaxis: { ...HIDDEN, range: [0, 1.7 * largest(bars.x)] },
    yaxis: fixed({ ...named(rows.map((r) => r.name + " "), 99), range: [9.5, -0.5] }),
  });
}

function drawLeads() {
  if (!chosen().leads.length) return say("leads", "It was never seen to lead anywhere.");
  return drawBars("leads", chosen().leads.map(([region, share]) => (
    { name: `region ${region}`, value: share, text: percent(share), colour: regions[region - 1].colour })));
}

function drawVisit() {
  const { visits, traced } = chosen();
  $("visits").replaceChildren(...visits.map((visit, n) => {
    const button = document.createElement("button");
    button.textContent = moment(visit.time, 1);
    button.setAttribute("aria-pressed", n === shownVisit);
    button.onclick = () => {
      shownVisit = n;
      drawVisit();
      if (served) lookAt(visit.time);
    };
    return button;
  }));
  const visit = visits[shownVisit];
  $("visit").textContent = visit ? visit.text : "";
  if (!visit || !visit.traces) return say("traces", visit ? "There is no signal to show." : "It was never visited.");
  const { values, start, step, spacing, scales } = visit.traces;
  const length = values.length / traced.length;
  const lines = traced.map((_, row) => ({
    mode: "lines", x0: start, dx: step, hoverinfo: "skip", line: { color: INK, width: 0.9 },
    y: Array.from(values.subarray(row * length, (row + 1) * length), (v) => (v === -128 ? null : row - (v * scales[row]) / spacing)),
  }));
  const shade = {
    type: "rect", yref: "paper", y0: 0, y1: 1, x0: 0, x1: visit.duration, layer: "below",
    fillcolor: chosen().colour, opacity: visit.duration > step * length / 2 ? 0.12 : 0.35, line: { color: chosen().colour, width: 2 },
  };
  $("visit").textContent += ` Unfiltered signal, ${round(spacing)} µV between traces: the dominant channel, then the most raised.`;
  return draw("traces", lines, {
    shapes: [shade],
    xaxis: fixed({ range: [start, start + step * length], ticks: "outside", title: { text: "time from the visit's start (s)", standoff: 4 } }),
    yaxis: fixed({ ...named(traced.map((c) => channels[c] + " "), 99), range: [traced.length - 0.3, -0.7] }),
  });
}

function drawRegion() {
  shownVisit = 0;
  $("region").value = view.region;
  $("swatch").style.background = chosen().colour;
  $("facts").textContent = chosen().facts;
  $("sampled").textContent = `Mean of ${chosen().sampled.toLocaleString("en")} sampled frames.`;
  const panels = freqs.length ? [drawElectrodes(), drawVisit()] : [];
  return Promise.all([drawSpectrum(), drawLeads(), ...panels]);
}

if (!freqs.length) {
  $("scale").hidden = $("electrodes").parentNode.hidden = $("traces").parentNode.hidden = true;
  $("spectrum").parentNode.querySelector("h3").textContent = "Features";
}
regions.forEach((_, r) => $("region").add(new Option(`Region ${r + 1}`, r + 1)));
$("region").onchange = () => chooseRegion(Number($("region").value));
$("scale").onchange = drawSpectrum;

// Plotly's own click reports the point last hovered, which lags behind a quick hand.
$("leads").addEventListener("pointerdown", (down) => {
  const box = $("leads").querySelector(".nsewdrag")?.getBoundingClientRect();
  if (!box || down.button) return;
  const [bottom, top] = $("leads").layout.yaxis.range;
  const lead = chosen().leads[Math.round(top + ((down.clientY - box.top) / box.height) * (bottom - top))];
  document.addEventListener("pointerup", () => setTimeout(chooseRegion, 0, lead?.[0]), { once: true });
}, true);
