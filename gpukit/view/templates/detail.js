// What the page is too small to hold: every frame of a short window, finer spectrograms, colourings.
const windowQuery = () => ({ start: view.from, duration: view.to - view.from });

onFirst("window", latest(async () => {
  const { from, to } = view;
  if (!track.note || to - from > data.served.longestDetail || view.frames.to - view.frames.from < 2 * (to - from)) return;
  const frames = await ask("frames", windowQuery());
  if (!frames || from > view.from || to < view.to) return;
  view.frames = { ...withTimes(frames), from, to };
  await tell("frames");
}));

if (data.spectrogram) {
  const refine = latest(async () => {
    const { from, to } = view, channel = $("spectrogram-channel").value;
    const finer = (channel || zoomed()) && (await ask("spectrogram", { ...windowQuery(), channel }));
    if (from !== view.from || to !== view.to || (!finer && spectrogram.bins === data.spectrogram)) return;
    spectrogram.bins = finer || data.spectrogram;
    drawTimeline();
  });
  onFirst("window", () => {
    if (!$("spectrogram-channel").value) spectrogram.bins = data.spectrogram;
    return refine();
  });
  $("spectrogram-channel").onchange = refine;
  $("spectrogram-channel").append(new Option("all channels", ""), ...channels.map((name, n) => new Option(name, n)));

  $("colour").append(new Option("band"));
  $("band-channel").append(...channels.map((name, n) => new Option(name, n)));
  $("band-hz").append(...freqs.map((hz) => new Option(`${round(hz)} Hz`, hz)));
  $("band-channel").onchange = $("band-hz").onchange = recolour;
}
$("spectrogram-choice").hidden = !data.spectrogram;

on("way", () => ($("band").hidden = $("colour").value !== "band"));
on("colouring", latest(async () => {
  const by = $("colour").value;
  if (by === "state" || by === "region") return;
  const colouring = await ask("colouring", { by, channel: $("band-channel").value, hz: $("band-hz").value });
  if (by !== "band") data.colourings[by] = colouring;
  if (by === $("colour").value) colourWith(colouring);
}));
