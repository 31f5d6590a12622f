// The gallery: which samples match the filters, in what order, built a page at a time.
const PAGE = 48, gallery = byId("gallery");
const ORDERS = {
  worst: (a, b) => a - b,
  mildest: (a, b) => b - a,
  confidence: (a, b) => (list.confidence?.[b] ?? 0) - (list.confidence?.[a] ?? 0),
  given: (a, b) => list.given[a] - list.given[b] || (list.suggested?.[a] ?? 0) - (list.suggested?.[b] ?? 0),
  index: (a, b) => list.index[a] - list.index[b],
};
const selected = new Set();
let matching = [], current = null, region = null;

function undecidedMatches(kind) {
  return matching.filter((rank) => choiceOf(rank) === undefined && codeFor(rank, kind) !== undefined);
}

function showProgress() {
  const decided = Object.keys(choices).length, built = gallery.childElementCount, total = list.index.length;
  const filtered = matching.length < total ? ` that match, of ${count(total)}` : "";
  byId("progress").textContent = `Showing ${count(built)} of ${count(matching.length)}${filtered} · ${count(decided)} decided${selected.size ? ` · ${count(selected.size)} selected` : ""}`;
  byId("download").disabled = !decided && !Object.keys(data.earlier).length;
  byId("undo").disabled = !steps.length;
  for (const [kind, name] of [["accept", "Accept"], ["keep", "Keep"]]) {
    const open = undecidedMatches(kind).length;
    byId(`${kind}-all`).textContent = `${name} all ${count(open)}`;
    byId(`${kind}-all`).disabled = !open;
  }
  byId("more").hidden = built >= matching.length;
  byId("more").textContent = `Show more (${count(matching.length - built)} left)`;
}

function showMore() {
  gallery.append(...matching.slice(gallery.childElementCount, gallery.childElementCount + PAGE).map(buildCard));
  showProgress();
}

function hasWords(rank, words) {
  const row = list.index[rank];
  const names = [list.given[rank], list.suggested?.[rank]].map((code) => list.split.names[code]);
  const text = [list.split.paths[row], list.split.ids[row], list.split.previews[row]?.text, ...names].join("\n").toLowerCase();
  return words.every((word) => text.includes(word) || word.replace("#", "") === String(row));
}

// Switches the list, and counts its classes in the filters.
function showView(view) {
  list = VIEWS[view];
  byId("view").value = view;
  for (const name of hasEntries ? [] : ["given", "suggested"]) {
    const sizes = list.split.names.map(() => 0), chosen = byId(name).value;
    for (const code of list[name] ?? []) sizes[code]++;
    byId(name).replaceChildren(new Option("All classes", ""), ...list.split.names.map((text, code) => new Option(`${text} (${count(sizes[code])})`, code)));
    byId(name).value = Number(chosen) < sizes.length ? chosen : "";
  }
}

function applyFilters() {
  if (list !== VIEWS[byId("view").value]) showView(byId("view").value);
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const least = Number(byId("least").value), undecidedOnly = byId("undecided").checked;
  const classes = ["given", "suggested"].filter((name) => list[name] && byId(name).value !== "")
    .map((name) => [list[name], Number(byId(name).value)]);
  const fits = (rank) => classes.every(([codes, code]) => codes[rank] === code)
    && list.score[rank] >= least
    && (!region || list.split !== data || region.has(list.index[rank]))
    && !(undecidedOnly && choiceOf(rank) !== undefined)
    && (!words.length || hasWords(rank, words));
  matching = [...list.index.keys()].filter(fits).sort(ORDERS[byId("sort").value]);
  gallery.replaceChildren();
  current = null;
  selected.clear();
  byId("suggested").disabled = !list.suggested;
  byId("empty").hidden = matching.length > 0;
  byId("empty").textContent = list.index.length ? "No sample matches these filters." : "Nothing was flagged in this pass.";
  showMore();
}

function showPair(given, suggested) {
  showView("flags");
  byId("given").value = given;
  byId("suggested").value = suggested;
  applyFilters();
  document.querySelector("main").scrollIntoView();
}

function repaint() {
  [...gallery.children].forEach(paint);
  showProgress();
  if (byId("classes").open) drawClasses();
}

function decide(ranks, codeOf) {
  setChoices(ranks.map((rank) => [keyAt(rank), codeOf(rank)]));
  repaint();
}

function move(card, places) {
  const target = [...gallery.children].indexOf(card) + places;
  if (target >= gallery.childElementCount) showMore();
  (gallery.children[target] ?? card).focus();
}
