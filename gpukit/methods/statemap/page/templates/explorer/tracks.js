// What lies on the timeline: events, stretches, faults, states, the spectrogram and regions.
const ROW = 13;
const rowNames = (names) => names.map((name, n) => [(n + 0.5) / names.length, name]);
const served = Boolean(data.served);

/** A track of bars. `rows()` names its rows, and `bars()` are stretches with a `row` and a `text`. */
function barTrack(rows, bars, colour) {
  const at = (time, share) => {
    const slack = 3 * timeline.axis.perPixel, row = Math.floor(share * rows().length);
    return bars().filter((bar) => (bar.row ?? 0) === row && bar.start - slack <= time && time <= endOf(bar) + slack);
  };
  return {
    height: () => (bars().length ? ROW * rows().length : 0),
    names: () => rowNames(rows()),
    hint: (time, share) => [...new Set(at(time, share).map((bar) => bar.text))].slice(0, 12).join(", "),
    click(time, share) {
      const [bar] = at(time, share).sort((a, b) => a.duration - b.duration);
      if (bar) chooseStretch(bar);
      return bar && bar.duration < 20 * timeline.axis.perPixel && lookAt(bar.start);
    },
    draw(pen, axis) {
      Object.assign(pen, { textAlign: "center", font: `10px ${FONT}` });
      for (const bar of bars()) {
        if (endOf(bar) < axis.from || bar.start > axis.to) continue;
        const [left, right] = [bar.start, endOf(bar)].map((t) => axis.x(clamp(t, axis.from, axis.to)));
        const [row, width] = [bar.row ?? 0, right - left];
        pen.fillStyle = colour;
        pen.fillRect(left, row * ROW + 1, Math.max(width - (width > 8), 1.5), ROW - 2);
        const text = bar.short ?? bar.text;
        if (width < 30 || !text || text === rows()[row]) continue;
        pen.fillStyle = "white";
        pen.fillText(fitted(pen, text, width - 4), left + width / 2, (row + 0.55) * ROW);
      }
    },
  };
}

/** Stretches summed into `n` columns: `add(start, end, use)` calls `use(column, overlap)`. */
function columnsOf(axis, n) {
  const totals = new Float32Array(n), scale = n / axis.width;
  function add(start, end, use) {
    const left = axis.x(Math.max(start, axis.from)) * scale, right = Math.min(axis.x(Math.min(end, axis.to)) * scale, n);
    for (let c = Math.max(Math.floor(left), 0); c < right; c++) {
      const overlap = Math.max(Math.min(right, c + 1) - Math.max(left, c), 0);
      totals[c] += overlap;
      use(c, overlap);
    }
  }
  return { totals, add };
}

/** Fill a track with `rows` of equal length. `pixel(value, row, column)` gives a colour, or 0. */
function drawRaster(pen, rows, width, height, pixel) {
  const n = rows[0].length;
  const image = picture(n, rows.length, (pixels) => rows.forEach((row, r) => {
    for (let c = 0; c < n; c++) pixels[r * n + c] = pixel(row[c], r, c);
  }));
  pen.imageSmoothingEnabled = rows.length > height;
  pen.drawImage(image, 0, 0, width, height);
}
const tinted = (ink, depth) => opaque(255 - depth * (255 - ink[0]), 255 - depth * (255 - ink[1]), 255 - depth * (255 - ink[2]));

const eventBars = Array.from(data.events.onset, (start, n) => {
  const { duration, kind, label, labels, short } = data.events;
  return { start, duration: duration[n], row: kind[n], text: labels[label[n]], short: short[label[n]] };
});

// A bar names all the contacts that fail in one way at its time.
const faultKinds = [...new Set(data.faults.map((fault) => fault.kind))];
const faultBars = faultKinds.flatMap((kind, row) => {
  const own = data.faults.filter((fault) => fault.kind === kind);
  const edges = [...new Set(own.flatMap((fault) => [fault.start, endOf(fault)]))].sort((a, b) => a - b);
  return edges.slice(1).map((end, n) => {
    const failing = own.filter((fault) => fault.start < end && endOf(fault) > edges[n]);
    return { start: edges[n], duration: end - edges[n], row, text: failing.map((fault) => fault.channel).join(", ") };
  }).filter((bar) => bar.text);
});

const hypnogram = {
  labels: () => data.states?.colouring.names ?? [],
  height: () => Math.min(ROW * hypnogram.labels().length, 260),
  names() {
    const every = Math.ceil((11 * this.labels().length) / this.height());
    return rowNames(this.labels()).filter((_, n) => n % every === 0);
  },
  boutAt(time) {
    const { start, duration } = data.states, n = below(start, time) - 1;
    return n >= 0 && time < start[n] + duration[n] ? { start: start[n], duration: duration[n], n } : null;
  },
  hint(time) {
    const bout = this.boutAt(time);
    return bout && `${this.labels()[data.states.state[bout.n] - 1]}, for ${lasting(bout.duration)}`;
  },
  click: (time) => void chooseStretch(hypnogram.boutAt(time)),
  draw(pen, axis, height) {
    const { start, duration, state, colouring } = data.states, inks = colouring.colours.map(rgb);
    const n = Math.ceil(axis.width), { totals, add } = columnsOf(axis, n), rows = inks.map(() => new Float32Array(n));
    for (let i = Math.max(below(start, axis.from) - 1, 0); start[i] < axis.to; i++) {
      add(start[i], start[i] + duration[i], (c, overlap) => (rows[state[i] - 1][c] += overlap));
    }
    drawRaster(pen, rows, axis.width, height, (sum, r, c) => totals[c] && tinted(inks[r], (sum / totals[c]) ** 0.6));
  },
};

const SHADES = range(256).map((code) => {
  const at = (Math.max(code - 1, 0) / 254) * 3.9999, [a, b] = DIVERGING.slice(Math.floor(at)).map(rgb);
  return opaque(...a.map((part, i) => part + (b[i] - part) * (at % 1)));
});
const spectrogram = {
  bins: data.spectrogram,
  height: () => (data.spectrogram ? 76 : 0),
  names() {
    const [places, names] = data.bandTicks, every = Math.ceil(places.length / 5);
    return places.map((at, n) => [1 - (at + 0.5) / freqs.length, `${names[n]} Hz`]).filter((_, n) => n % every === 0);
  },
  hint(time, share) {
    const band = freqs.length - 1 - Math.floor(share * freqs.length), n = below(this.bins.limits, time);
    const code = n % 2 && this.bins.codes[(n >> 1) * freqs.length + band];
    if (!code) return "";
    const beyond = { 1: " or less", 255: " or more" }[code] ?? "";
    return `${round(freqs[band])} Hz, ×${round(this.bins.ratio ** ((code - 128) / 127))}${beyond} of the usual amplitude`;
  },
  draw(pen, axis, height) {
    const { limits, codes } = this.bins, bands = freqs.length, n = Math.ceil(axis.width);
    const { totals, add } = columnsOf(axis, n), rows = range(bands).map(() => new Float32Array(n));
    for (let i = below(limits, axis.from) >> 1; limits[2 * i] < axis.to; i++) {
      if (!codes[i * bands]) continue;
      add(limits[2 * i], limits[2 * i + 1], (c, overlap) => {
        for (let b = 0; b < bands; b++) rows[bands - 1 - b][c] += overlap * (codes[i * bands + b] || 128);
      });
    }
    drawRaster(pen, rows, axis.width, height, (sum, _, c) => totals[c] && SHADES[Math.round(sum / totals[c])]);
  },
};

const firstRow = data.masked ? 0 : 1;
const regionRaster = {
  /** Each region's share of each column, with row 0 for masked frames; NaN where nothing was recorded. */
  shares: [],
  height: () => clamp(K * (served ? 2 : 4), 40, served ? 90 : 200),
  names() {
    const every = [1, 2, 5, 10, 20, 50].find((n) => (14 * K) / n <= this.height()) ?? 100 * Math.ceil(K / 400);
    const named = range(K + 1).filter((r) => (r ? r % every === 0 : !firstRow));
    return named.map((r) => [(r - firstRow + 0.5) / (K + 1 - firstRow), r ? `region ${r}` : "masked"]);
  },
  rowAt: (share) => firstRow + Math.floor(share * (K + 1 - firstRow)),
  hint(time, share) {
    const row = this.rowAt(share), own = this.shares[row];
    const part = own[Math.floor((timeline.axis.x(time) / timeline.axis.width) * own.length)];
    return part >= 0 && `${row ? "region " + row : "masked"}, ${percent(part)} of this moment`;
  },
  click: (_, share) => void chooseRegion(regionRaster.rowAt(share)),
  draw(pen, axis, height) {
    const { time, region, step } = view.frames, [first, stop] = between(view.frames, axis.from, axis.to);
    // Where visits are far too brief to draw, wider columns show a mixture and not a speckle.
    let changes = 0;
    for (let i = first + 1; i < stop; i++) changes += region[i] !== region[i - 1];
    const n = Math.min(K > 200 ? 240 : 640, changes < 2000 ? Infinity : Math.max(160, Math.round(changes / 100)));
    const { totals, add } = columnsOf(axis, n), sums = range(K + 1).map(() => new Float32Array(n));
    for (let i = first; i < stop; i++) add(time[i], time[i] + step, (c, overlap) => (sums[region[i]][c] += overlap));
    this.shares = sums.map((row) => row.map((sum, c) => sum / totals[c]));
    const seen = Float32Array.from(this.shares.slice(1).flatMap((row) => Array.from(row.filter((s) => s > 0)))).sort();
    const full = seen[Math.floor(0.98 * seen.length)] || 1;
    const inks = ["#555555", ...regions.map((one) => one.colour)].slice(firstRow).map(rgb);
    drawRaster(pen, this.shares.slice(firstRow), axis.width, height,
      (share, r) => share >= 0 && tinted(inks[r], Math.min(1, (share / full) ** 0.7)));
  },
};

const occupancy = {
  height: () => (served ? 18 : 34),
  names: () => [[0.5, `in region ${view.region}`]],
  hint: (time) => regionRaster.hint(time, (view.region - firstRow + 0.5) / (K + 1 - firstRow)),
  draw(pen, axis, height) {
    const own = regionRaster.shares[view.region], [most, width] = [largest(own), axis.width / own.length];
    pen.fillStyle = regions[view.region - 1].colour;
    own.forEach((share, c) => share && pen.fillRect(Math.floor(c * width), height, Math.ceil(width), (-height * share) / most));
  },
};

tracks.push(
  barTrack(() => data.events.rows, () => eventBars, SOFT),
  barTrack(() => faultKinds.map((kind) => `contact: ${kind}`), () => faultBars, "#a40e26"),
  hypnogram, spectrogram, regionRaster, occupancy,
);
