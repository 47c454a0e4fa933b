// What is done with a stretch or a state: finding others like it, marking, naming, exporting.
lists.similar = { items: [], empty: "Choose a stretch, and press Find similar." };
lists.marks = { items: [], empty: "Choose a stretch, and mark it with a label or as bad." };
tracks.splice(1, 0, barTrack(() => ["marks"], () => (walk.name === "marks" ? [] : lists.marks.items), "#0a6847"));
const overlap = (a, b) => a.start < endOf(b) && b.start < endOf(a);

function takeMarks(marks) {
  lists.marks.items = marks.map((mark) => ({ ...mark, text: mark.label }));
  $("labels").replaceChildren(...[...new Set(marks.map((mark) => mark.label))].map((label) => new Option(label)));
}
takeMarks(data.served.marks);

/** Show the marks and names as they are stored, whichever tab wrote them. */
function takeEdits({ marks, states }) {
  takeMarks(marks);
  drawList();
  if (!states) return tell("tracks");
  data.states = states;
  return tell("states");
}

// One after another, so that an old answer never replaces a newer one.
let edits = Promise.resolve();
const inTurn = (work) => (edits = edits.then(guarded(work)));
const refresh = () => inTurn(async () => takeEdits(await ask("edits")));
const edit = (name, body, done) => inTurn(async () => {
  announce("Saving…");
  await takeEdits(await ask(name, {}, body));
  announce(done);
});
window.addEventListener("focus", refresh);

walk.remarks = (item) => {
  if (walk.name !== "marks") {
    return lists.marks.items.filter((mark) => overlap(mark, item)).slice(0, 3).map((mark) => element("span", { className: "mark" }, mark.label));
  }
  const onclick = (event) => {
    event.stopPropagation();
    edit("unmark", { start: item.start, duration: item.duration, label: item.label }, "The mark is removed.");
  };
  return [element("button", { className: "remove", onclick }, "Remove")];
};

function showStretch() {
  const { stretch } = view;
  for (const name of ["start", "duration"]) $(`stretch-${name}`).value = stretch ? Number(stretch[name].toFixed(3)) : "";
  for (const id of ["mark", "bad"]) $(id).disabled = !stretch;
  $("similar").disabled = !stretch || !data.states;
}
on("start stretch", showStretch);
$("stretch-start").onchange = $("stretch-duration").onchange = () => {
  const start = $("stretch-start").valueAsNumber, duration = $("stretch-duration").valueAsNumber;
  if (Number.isNaN(start)) return;
  chooseStretch({ start, duration: duration >= 0 ? duration : view.page.duration });
  lookAt(clamp(start, data.start, data.end));
};

function mark(label) {
  if (!view.stretch) return announce("Choose a stretch first.", true);
  return label.trim() ? edit("mark", { ...view.stretch, label }, `Marked as ${label}.`) : $("label").focus();
}
$("mark").onclick = keys.m = () => mark($("label").value);
$("bad").onclick = keys.b = () => mark("bad");
$("label").onkeydown = (event) => {
  if (event.key === "Enter" && $("label").value.trim()) mark($("label").value), $("label").blur();
};

$("similar").onclick = keys.s = guarded(async () => {
  if (!view.stretch) throw new Error("Choose a stretch first.");
  const query = view.stretch;
  announce("Searching…");
  const found = await ask("similar", query);
  await showList("similar", found.map((one) => ({ ...one, text: `similarity ${one.similarity.toFixed(2)}` })));
  announce(`${found.length ? "The stretches most" : "No other stretch is"} like ${moment(query.start)}.`);
});

$("export").onclick = () => inTurn(async () => {
  announce("Exporting…");
  announce(`Written to the run's folder: ${(await ask("export", {}, {})).join(", ")}.`);
});

// A notebook reads what was last selected on the map, or chosen as a stretch.
const sendSelection = latest(() => {
  const kept = sendSelection.of.slice(0, data.served.mostSelected);
  if (kept.length < sendSelection.of.length) announce(`Python gets only the ${kept.length.toLocaleString("en")} fullest of these moments.`);
  return ask("selection", {}, { stretches: kept.map(({ start, duration }) => ({ start, duration })) });
});
const sending = (stretches) => {
  sendSelection.of = stretches;
  return sendSelection();
};
on("selected", () => Promise.all([sending(lists.selected.items), visit(0)]));
on("stretch", () => {
  const visited = walk.name === "selected" && lists.selected.items[walk.at]?.start === view.stretch?.start;
  return visited || sending(view.stretch ? [view.stretch] : []);
});

function drawNames() {
  const { names, merged, shares, colouring } = data.states;
  $("known-names").replaceChildren(...colouring.names.map((name) => new Option(name)));
  if (!$("names").hasChildNodes()) {
    $("names").append(...names.map((_, n) => {
      const input = element("input", { id: `name-${n + 1}`, maxLength: 80, ariaLabel: `Name of state ${n + 1}` });
      input.setAttribute("list", "known-names");
      input.onchange = () => edit("name", { state: n + 1, name: input.value }, `State ${n + 1} is named.`);
      return element("label", {}, swatch(""), input, element("span", { className: "note" }, percent(shares[n])));
    }));
  }
  [...$("names").children].forEach(({ children: [colour, input] }, n) => {
    colour.style.background = colouring.colours[merged[n] - 1] ?? NO_VALUE;
    // A name that is being typed is left alone.
    if (input !== document.activeElement || input.value === input.dataset.saved) input.value = names[n];
    input.dataset.saved = names[n];
  });
}
$("naming").hidden = !data.states;
if (data.states) on("start states", drawNames);
