// The bedside video. It shows the moment that was last looked at, and turns the pages as it plays.
if (data.served.videoOffset !== null) {
  const video = $("video"), offset = data.served.videoOffset;
  let wanted = data.start;

  const mark = () => signal.axis && place($("video-marker"), { start: wanted, duration: 0 }, signal.axis, $("signal").clientHeight);
  function seek(time) {
    wanted = time;
    mark();
    if (!video.readyState) return;
    video.hidden = time < offset || time > offset + video.duration;
    $("video-note").textContent = video.hidden ? `The video does not cover ${moment(time)}.` : `Video at ${moment(time, 1)}`;
    if (video.hidden) video.pause();
    else if (Math.abs(video.currentTime + offset - time) > 0.01) video.currentTime = time - offset;
  }
  const onPage = (time) => time >= view.page.start && time <= endOf(view.page);

  on("page", () => onPage(wanted) || seek(view.page.start));
  on("time", () => seek(view.time));
  on("instant", () => seek(view.instant));
  on("signal", mark);
  video.onloadedmetadata = () => seek(wanted);
  video.ontimeupdate = () => {
    if (video.hidden) return;
    seek(video.currentTime + offset);
    if (!onPage(wanted)) turnTo(wanted);
  };
  video.onerror = () => {
    video.hidden = true;
    $("video-note").textContent = "This browser cannot play the video. Convert it to MP4 (H.264) or WebM.";
  };
  $("film").hidden = false;
  video.src = address("/video");
}
