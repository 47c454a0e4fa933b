// The first screen, and then the region panel, which needs Plotly.
window.explorer = { data, view, timeline, map, lists, regionRaster, spectrogram, zoom, lookAt, MARGIN, ...exposed };
tell("start").then(async () => {
  $("explorer").dataset.shown = "true";
  let width = $("explorer").clientWidth;
  new ResizeObserver(() => {
    if (width !== (width = $("explorer").clientWidth)) requestAnimationFrame(() => tell("size"));
  }).observe($("explorer"));
  await tell("shown");
  on("region", drawRegion);
  await drawRegion();
  $("explorer").dataset.ready = "true";
});
