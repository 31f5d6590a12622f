// The backend of the page that `lightning-lvo review` serves. decisions.js lists what a backend offers.
function makeBackend(receive) {
  const POLL_MILLISECONDS = 1500, SOON_MILLISECONDS = 250, token = new URLSearchParams(location.search).get("token");
  const tab = Math.random().toString(36).slice(2), inOrder = oneAtATime();
  let revision = "", timer;

  async function send(path, body, options = {}) {
    const method = body === undefined ? "GET" : "POST", headers = { Authorization: `Bearer ${token}` };
    const response = await fetch(`api/${path}`, { method, headers, body, ...options }).catch(() => {
      throw new Error("The server does not answer. Every decision that the page has shown is on disk. Run `lightning-lvo review` again to go on.");
    });
    if (!response.ok) throw new Error(await response.text());
    return response;
  }
  const call = async (path, fields) => (await send(path, fields && JSON.stringify(fields))).json();

  // The answer holds what has changed since `revision`, so two of these must not overlap.
  const exchange = (changes) => inOrder(async () => {
    const answer = await call("decisions", { changes, revision, tab });
    revision = answer.revision;
    receive(answer);
    if (answer.problem) notify(answer.problem, "scores", "error");
    pollAfter(answer.isUpdating ? SOON_MILLISECONDS : POLL_MILLISECONDS);
    return answer.isSaved;
  });

  const poll = () => exchange([]).then(() => dismiss("connection"), (error) => {
    notify(error.message, "connection", "error");
    pollAfter(POLL_MILLISECONDS);
  });

  function pollAfter(milliseconds) {
    clearTimeout(timer);
    timer = setTimeout(poll, milliseconds);
  }

  // The cards that this tab holds back from other reviewers are free again once it closes.
  window.addEventListener("pagehide", () => send("next", JSON.stringify({ tab, count: 0, current: [], skipped: [] }), { keepalive: true }).catch(() => {}));

  return {
    start: poll,
    save: exchange,
    cards: (split, rows) => call("cards", { split: split.name, rows }),
    table: (split) => call(`table/${split.name}`),
    search: (split, words) => call("search", { split: split.name, words }),
    next: (count, current, skipped) => call("next", { tab, count, current, skipped }),
    map: () => call("map"),
    address: (path) => (path.startsWith("media/") ? `${path}?token=${encodeURIComponent(token)}` : path),
    readFile: async (file) => (await send(`import?name=${encodeURIComponent(file.name)}`, await file.arrayBuffer())).json(),
    correctionsFile: async () => (await send("corrections")).blob(),
    writeDataset: (name, undecided) => call("apply", { name, undecided }),
  };
}
