// The linked map, timeline and region panel. gpukit/report/explorer.py writes the data.
"use strict";
(() => {
  const $ = (id) => document.getElementById(id);
  const data = JSON.parse($("explorer-data").textContent, (_, value) => {
    if (!value || typeof value.packed !== "string") return value;
    const text = atob(value.packed);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    return new window[value.type](bytes.buffer);
  });
  const { regions, track, channels, freqs } = data;
  const K = regions.length;
  const times = Float64Array.from(track.time, (tick) => data.start + tick * track.tick);
  const state = { region: data.first, visit: 0, from: data.start, to: data.end };

  const INK = "#222222";
  const MOST_COLUMNS = K > 200 ? 240 : 640;
  const MOST_DOTS = 1500;
  const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
  const DIVERGING = ["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"].map((c, i) => [i / 4, c]);

  // Plotly reads a few HTML tags in any string, so users' names go through this.
  const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
  const brief = (text) => plain(text.length > 26 ? text.slice(0, 25) + "…" : text);
  const range = (n) => Array.from({ length: n }, (_, i) => i);
  const round = (value) => String(Number(value.toPrecision(3)));
  const percent = (share) => (share > 0 && share < 0.001 ? "<0.1" : (100 * share).toFixed(1)) + "%";
  const largest = (values) => values.reduce((a, b) => (b > a ? b : a), 0);
  const chosen = () => regions[state.region - 1];
  const fixed = (axis) => ({ fixedrange: true, showgrid: false, zeroline: false, ...axis });
  const HIDDEN = { visible: false, fixedrange: true };

  function draw(id, traces, layout) {
    const font = { size: 12, color: INK, family: getComputedStyle(document.body).fontFamily };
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

  function clockFace(seconds, digits) {
    const scale = 10 ** digits;
    const ticks = Math.round(seconds * scale);
    const whole = Math.floor(ticks / scale);
    const two = (n) => String(n).padStart(2, "0");
    const rest = digits ? "." + String(ticks % scale).padStart(digits, "0") : "";
    return `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}${rest}`;
  }
  const long = data.end > 300;
  const elapsed = (t, digits) => (long ? clockFace(t, digits) : `${t.toFixed(digits)} s`);
  const digitsFor = (step) => Math.min(6, Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)));

  function timeTicks() {
    const wanted = (state.to - state.from) / 7;
    const steps = [1e-4, 1e-3, 0.01, 0.1, 1].flatMap((unit) => [unit, 2 * unit, 5 * unit]);
    steps.push(10, 20, 30, 60, 120, 300, 600, 1200, 1800, ...[1, 2, 4, 6, 12].map((h) => h * 3600));
    const step = steps.find((s) => s >= wanted) || Math.ceil(wanted / 86400) * 86400;
    const first = Math.ceil(state.from / step);
    const tickvals = range(Math.floor(state.to / step) - first + 1).map((i) => (first + i) * step);
    return { tickvals, ticktext: tickvals.map((t) => elapsed(t, digitsFor(step))), ticks: "outside" };
  }

  function firstFrom(time) {
    let [low, high] = [0, times.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (times[middle] < time) low = middle + 1;
      else high = middle;
    }
    return low;
  }
  const inView = () => [firstFrom(state.from - track.step * 0.999), firstFrom(state.to)];
  const zoomed = () => state.from > data.start || state.to < data.end;

  // The map

  const { size, extent } = data.map;
  const side = extent[1] - extent[0];
  const pixelRows = range(size).map((iy) => range(size).map((ix) => data.map.labels[ix * size + iy] || null));

  function outline(region) {
    const [x, y] = [[], []];
    const inside = (ix, iy) => ix >= 0 && iy >= 0 && ix < size && iy < size && pixelRows[iy][ix] === region;
    const edge = (ix, iy, dx, dy) => {
      x.push(extent[0] + (ix * side) / size, extent[0] + ((ix + dx) * side) / size, null);
      y.push(extent[2] + (iy * side) / size, extent[2] + ((iy + dy) * side) / size, null);
    };
    for (let iy = 0; iy <= size; iy++) {
      for (let ix = 0; ix <= size; ix++) {
        if (inside(ix, iy) !== inside(ix - 1, iy)) edge(ix, iy, 0, 1);
        if (inside(ix, iy) !== inside(ix, iy - 1)) edge(ix, iy, 1, 0);
      }
    }
    return { name: "outline", x, y, mode: "lines", line: { color: INK, width: 2.2 }, hoverinfo: "skip" };
  }

  function drawMap() {
    const [first, stop] = zoomed() ? inView() : [0, 0];
    const valid = range(stop - first).map((i) => first + i).filter((i) => track.region[i]);
    const every = Math.ceil(valid.length / MOST_DOTS);
    const dots = valid.filter((_, n) => n % every === 0);
    const step = side / size;
    const picker = {
      type: "heatmap", z: pixelRows, x0: extent[0] + step / 2, dx: step, y0: extent[2] + step / 2, dy: step,
      opacity: 0, zsmooth: "fast", showscale: false, hoverongaps: false,
      hovertemplate: "region %{z}<extra></extra>",
    };
    const stretch = {
      name: "stretch", mode: "markers", hoverinfo: "skip",
      x: dots.map((i) => extent[0] + (track.x[i] / 65535) * side),
      y: dots.map((i) => extent[2] + (track.y[i] / 65535) * side),
      marker: { color: "black", size: dots.length > 200 ? 3.5 : 6, opacity: 0.6 },
    };
    const labelled = range(K).filter((r) => K <= 200 || r === state.region - 1);
    const numbers = {
      mode: "text", hoverinfo: "skip", text: labelled.map((r) => String(r + 1)),
      x: labelled.map((r) => data.map.middles[r][0]), y: labelled.map((r) => data.map.middles[r][1]),
      textfont: { size: 11, color: "black", shadow: "0 0 2px white, 0 0 2px white, 0 0 2px white, 0 0 3px white" },
    };
    const picture = {
      source: data.map.image, xref: "x", yref: "y", x: extent[0], y: extent[3], sizex: side, sizey: side,
      sizing: "stretch", layer: "below", opacity: zoomed() ? 0.55 : 1,
    };
    return draw("map", [picker, outline(state.region), stretch, numbers], {
      images: [picture], margin: { l: 0, r: 0, t: 0, b: 0 }, dragmode: false,
      xaxis: { ...HIDDEN, range: extent.slice(0, 2), constrain: "domain" },
      yaxis: { ...HIDDEN, range: extent.slice(2), scaleanchor: "x", constrain: "domain" },
    });
  }

  // The timeline

  /** Each region's share of each column, with row 0 for masked frames; NaN where nothing was recorded. */
  function shares() {
    const [first, stop] = inView();
    // Where visits are far too brief to draw, wider columns show a mixture and not a speckle.
    let changes = 0;
    for (let i = first + 1; i < stop; i++) changes += track.region[i] !== track.region[i - 1];
    const nColumns = Math.min(MOST_COLUMNS, changes < 2000 ? Infinity : Math.max(160, Math.round(changes / 100)));
    const width = (state.to - state.from) / nColumns;
    const rows = range(K + 1).map(() => new Float32Array(nColumns));
    const totals = new Float32Array(nColumns);
    for (let i = first; i < stop; i++) {
      const left = (times[i] - state.from) / width;
      const right = Math.min(left + track.step / width, nColumns);
      for (let c = Math.max(0, Math.floor(left)); c < right; c++) {
        const overlap = Math.min(right, c + 1) - Math.max(left, c);
        rows[track.region[i]][c] += overlap;
        totals[c] += overlap;
      }
    }
    return rows.map((row) => row.map((count, c) => count / totals[c]));
  }

  function eventBars() {
    const { onset, duration, kind, labels } = data.events;
    const thinnest = (state.to - state.from) / 400;
    const bars = [];
    const open = [];
    onset.forEach((start, n) => {
      const end = start + Math.max(duration[n], thinnest);
      if (end < state.from || start > state.to) return;
      // Events too close to tell apart at this zoom share a bar.
      const last = open[kind[n]];
      if (last && start <= last.end && last.start + 2 * thinnest > start) {
        last.end = Math.max(last.end, end);
        last.count++;
      } else {
        bars.push((open[kind[n]] = { start, end, n, count: 1 }));
      }
    });
    return {
      name: "events", type: "bar", orientation: "h", yaxis: "y3", width: 0.8,
      marker: { color: "#57606a", line: { color: "white", width: bars.map((b) => +(b.end - b.start > 4 * thinnest)) } },
      text: bars.map(({ n, start, end }) => {
        const label = data.events.short[data.events.label[n]];
        const room = (Math.min(end, state.to) - Math.max(start, state.from)) / (state.to - state.from);
        const fits = room * ($("timeline").clientWidth - 90) > 7 * label.length + 6;
        return fits && label !== data.events.rows[kind[n]] ? plain(label) : "";
      }),
      textposition: "inside", insidetextanchor: "middle", constraintext: "none", textangle: 0,
      textfont: { size: 10, color: "white" },
      base: bars.map((b) => b.start), x: bars.map((b) => b.end - b.start), y: bars.map((b) => kind[b.n]),
      hoverinfo: "text",
      hovertext: bars.map(({ n, count }) =>
        `${plain(labels[data.events.label[n]])} at ${elapsed(onset[n], 2)}` + (count > 1 ? `, and ${count - 1} more` : "")),
    };
  }

  function drawTimeline() {
    const rows = shares();
    const width = (state.to - state.from) / rows[0].length;
    const columns = { x0: state.from + width / 2, dx: width };
    const seen = Float32Array.from(rows.slice(1).flatMap((row) => Array.from(row.filter((s) => s > 0)))).sort();
    const full = seen[Math.floor(0.98 * seen.length)] || 1;
    // One colour scale holds a ramp from white for each colour, and z picks the ramp and the depth.
    const inks = ["#555555", ...new Set(regions.map((r) => r.colour))];
    const colorscale = inks.flatMap((ink, i) => [[i / inks.length, "white"], [(i + 1) / inks.length, ink]]);
    const top = data.masked ? 0 : 1;
    const z = rows.slice(top).map((row, n) => {
      const ramp = n + top ? inks.indexOf(regions[n + top - 1].colour) : 0;
      return Array.from(row, (s) => (s >= 0 ? ramp + 0.02 + 0.96 * Math.min(1, (s / full) ** 0.7) : null));
    });
    const raster = {
      type: "heatmap", ...columns, y0: top, dy: 1, z, zmin: 0, zmax: inks.length, colorscale, showscale: false,
      customdata: rows.slice(top).map((row) => Array.from(row)), hoverongaps: false, zsmooth: "fast",
      hovertemplate: "%{y}: %{customdata:.0%} of this moment<extra></extra>",
    };
    const own = {
      name: "occupancy", mode: "lines", ...columns, y: Array.from(rows[state.region], (s) => s || 0), yaxis: "y2",
      line: { color: chosen().colour, width: 0.5, shape: "hvh" }, fill: "tozeroy", fillcolor: chosen().colour,
      hovertemplate: "%{y:.0%}<extra></extra>",
    };
    const names = data.events.rows;
    const eventsHeight = names.length ? Math.min(0.3, 0.012 + 0.042 * names.length) : 0;
    const every = [1, 2, 5, 10, 20, 50].find((n) => K / n <= 14) || 100 * Math.ceil(K / 1400);
    const tickvals = range(K + 1).filter((r) => (r ? r % every === 0 || (r === 1 && top) : !top));
    const frame = {
      type: "rect", xref: "paper", x0: 0, x1: 1, y0: state.region - 0.5, y1: state.region + 0.5,
      line: { color: INK, width: 0.8 },
    };
    describeStretch();
    return draw("timeline", names.length ? [raster, own, eventBars()] : [raster, own], {
      dragmode: "zoom", hovermode: "closest", barmode: "overlay", plot_bgcolor: "#f0f2f4", shapes: [frame],
      margin: { l: 64, r: 26, t: 4, b: 44 },
      xaxis: {
        range: [state.from, state.to], showgrid: false, zeroline: false, anchor: "y2", ...timeTicks(),
        title: { text: long ? "time from the start (h:mm:ss)" : "time from the start", standoff: 6 },
      },
      yaxis: fixed({
        domain: [0.17, 1 - eventsHeight], range: [K + 0.5, top - 0.5], title: { text: "region", standoff: 4 },
        tickvals, ticktext: tickvals.map((r) => (r ? String(r) : "masked")),
      }),
      yaxis2: fixed({
        domain: [0, 0.14], rangemode: "tozero", tickformat: ".0%", nticks: 3,
        title: { text: `region ${state.region}`, standoff: 4, font: { size: 11 } },
      }),
      yaxis3: fixed({
        domain: [Math.min(0.99, 1.012 - eventsHeight), 1], range: [names.length - 0.5, -0.5],
        visible: names.length > 0, ...named(names, 99), tickfont: { size: 11 },
      }),
    });
  }

  function describeStretch() {
    const [first, stop] = inView();
    const counts = new Array(K + 1).fill(0);
    for (let i = first; i < stop; i++) counts[track.region[i]]++;
    const most = range(K + 1).filter((r) => counts[r]).sort((a, b) => counts[b] - counts[a]).slice(0, 3);
    const parts = most.map((r) => `${r ? "region " + r : "masked"} (${percent(counts[r] / (stop - first))})`);
    const digits = digitsFor((state.to - state.from) / 100);
    const piece = data.clocks.filter(([start]) => start <= state.from).pop();
    const clock = piece && piece[1] !== null
      ? `, starting at ${clockFace((piece[1] + state.from - piece[0]) % 86400, 0)} by the clock` : "";
    const when = zoomed() ? `${elapsed(state.from, digits)} to ${elapsed(state.to, digits)}` : "The whole recording";
    $("stretch").textContent = `${when}${clock}: ${parts.length ? "most often " + parts.join(", ") : "nothing was recorded"}. `
      + `Deeper colour is a larger share of the time; the bottom strip is the chosen region's. ${track.note} ${data.events.note}`;
    for (const id of ["earlier", "later", "wider", "whole"]) $(id).disabled = !zoomed();
  }

  function zoom(from, to) {
    const span = Math.min(Math.max(to - from, 4 * track.step), data.end - data.start);
    state.from = Math.max(data.start, Math.min((from + to - span) / 2, data.end - span));
    state.to = span < data.end - data.start ? state.from + span : data.end;
    drawTimeline();
    drawMap();
  }

  // The chosen region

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
    const mine = profile(state.region);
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
      ? { colorscale: DIVERGING, zmin: -limit, zmax: limit, colorbar: ratioScale(limit) }
      : { colorscale: "Viridis", colorbar: { thickness: 10, outlinewidth: 0, tickvals, ticktext: tickvals.map((v) => round(2 ** v) + " µV") } };
    const text = grid((c, f) => `${plain(channels[c])}, ${round(freqs[f])} Hz: ${round(mine[c][f])} µV (×${round(mine[c][f] / usual[c][f])})`);
    return draw("spectrum", [{ type: "heatmap", z, text, hoverinfo: "text", hoverongaps: false, ...colours }], {
      xaxis,
      yaxis: fixed({ tickvals: data.bandTicks[0], ticktext: data.bandTicks[1], title: { text: "frequency (Hz)", standoff: 4 } }),
    });
  }

  function drawElectrodes() {
    if (!chosen().sampled) return say("electrodes", "No sampled frame.");
    const peaks = profile(state.region).map((row, c) => {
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
        size: 13, color: placed.map((p) => Math.log2(p.ratio)), colorscale: DIVERGING, cmin: -limit, cmax: limit,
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

  function drawTraces() {
    const { visits, traced } = chosen();
    $("visits").replaceChildren(...visits.map((visit, n) => {
      const button = document.createElement("button");
      button.textContent = elapsed(visit.time, 1);
      button.setAttribute("aria-pressed", n === state.visit);
      button.onclick = () => {
        state.visit = n;
        drawTraces();
      };
      return button;
    }));
    const visit = visits[state.visit];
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

  function choose(region) {
    if (!regions[region - 1]) return undefined;
    Object.assign(state, { region, visit: 0 });
    $("region").value = region;
    $("swatch").style.background = chosen().colour;
    $("facts").textContent = chosen().facts;
    $("sampled").textContent = `Mean of ${chosen().sampled.toLocaleString("en")} sampled frames.`;
    const panels = freqs.length ? [drawElectrodes(), drawTraces()] : [];
    return Promise.all([drawMap(), drawTimeline(), drawSpectrum(), drawLeads(), ...panels]);
  }

  if (!freqs.length) {
    $("scale").hidden = $("electrodes").parentNode.hidden = $("traces").parentNode.hidden = true;
    $("spectrum").parentNode.querySelector("h3").textContent = "Features";
  }
  regions.forEach((_, r) => $("region").add(new Option(`Region ${r + 1}`, r + 1)));
  $("region").onchange = () => choose(Number($("region").value));
  $("scale").onchange = drawSpectrum;
  const shift = (left, right) => () => {
    const span = state.to - state.from;
    zoom(state.from + left * span, state.to + right * span);
  };
  $("earlier").onclick = shift(-0.5, -0.5);
  $("later").onclick = shift(0.5, 0.5);
  $("wider").onclick = shift(-1, 1);
  $("whole").onclick = () => zoom(data.start, data.end);

  /** Plotly's own click reports the point last hovered, which lags behind a quick hand. */
  function onClick(id, act) {
    $(id).addEventListener("pointerdown", (down) => {
      const box = $(id).querySelector(".nsewdrag[data-subplot=xy]")?.getBoundingClientRect();
      const released = (up) => {
        if (!box || down.button || Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) > 4) return;
        const [right, lower] = [(up.clientX - box.left) / box.width, (up.clientY - box.top) / box.height];
        if (right >= 0 && right < 1 && lower >= 0 && lower < 1) setTimeout(act, 0, right, lower);
      };
      document.addEventListener("pointerup", released, { once: true });
    }, true);
  }
  const rowAt = (id, lower) => {
    const [bottom, top] = $(id).layout.yaxis.range;
    return Math.round(top + lower * (bottom - top));
  };
  onClick("map", (right, lower) => choose(pixelRows[size - 1 - Math.floor(lower * size)][Math.floor(right * size)]));
  onClick("timeline", (_, lower) => choose(rowAt("timeline", lower)));
  onClick("leads", (_, lower) => choose(chosen().leads[rowAt("leads", lower)]?.[0]));

  choose(state.region).then(() => {
    $("timeline").on("plotly_relayout", () => {
      const [from, to] = $("timeline").layout.xaxis.range;
      if (from !== state.from || to !== state.to) zoom(from, to);
    });
    $("explorer").dataset.ready = "true";
  });
})();
