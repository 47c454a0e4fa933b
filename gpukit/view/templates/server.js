// Talking to the viewer's server.
const TOKEN = new URLSearchParams(location.search).get("token");
const address = (path, query = {}) => `${path}?${new URLSearchParams({ ...query, token: TOKEN })}`;

function announce(text, failed = false) {
  Object.assign($("status"), { textContent: text, className: failed ? "failed" : "" });
}
$("status").onclick = () => announce("");

/** The answer to a question, or to an edit if there is a `body`. A refusal is thrown. */
async function ask(name, query, body) {
  const sent = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(address(`/api/${name}`, query), sent).catch(() => {
    throw new Error("The viewer has stopped. Start it again, and open the address that it prints.");
  });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return unpack(text);
}

/** `work`, whose failure is shown to the user. */
const guarded = (work) => (...given) => Promise.resolve(work(...given)).catch((error) => announce(error.message, true));

/** `work`, never twice at once: calls that come meanwhile make one more, with what holds then. */
function latest(work) {
  let running = null, again = false;
  async function run() {
    do {
      again = false;
      await guarded(work)();
    } while (again);
    running = null;
  }
  return () => {
    again = true;
    return (running ??= run());
  };
}

on("shown", () => new Promise((loaded) => {
  // The first screen is painted before Plotly takes the thread.
  requestAnimationFrame(() => document.head.append(element("script", { src: address("/plotly.js"), onload: loaded })));
}));
