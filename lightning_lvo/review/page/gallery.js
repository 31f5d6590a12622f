// The gallery: cards built a page at a time, the filters, and the keyboard.
const PAGE = 48, flags = data.flags, gallery = byId("gallery");
const DONE = { flag: "flagged only", mask: "masked", relabel: "relabeled" };
const HAS_PREVIEWS = Object.keys(data.previews).length > 0;
let matching = [], current = null;

const choiceOf = (rank) => choices[flags.index[rank]];
const rankOf = (card) => Number(card.dataset.rank);

function picture(row) {
  const source = data.previews[row]?.picture;
  return source?.startsWith("data:image/") ? html("img", { src: source, alt: `Sample ${row}` }) : null;
}

function witness(row, code) {
  const text = data.previews[row]?.text, name = html("b", {}, data.names[code]);
  const title = `Sample ${row}, labeled ${data.names[code]}${text ? `: ${text}` : ""}`;
  if (text) return html("div", { class: "witness wordy", title }, name, html("span", {}, text));
  const image = picture(row);
  return html("div", { class: "witness", title }, image, name, image ? null : html("span", {}, `#${row}`));
}

function listClasses(select) {
  if (select.length > data.names.length) return;
  const chosen = select.value;
  select.replaceChildren(new Option("Other", ""), ...data.names.map((name, code) => new Option(name, code)));
  select.value = chosen;
}

function buildCard(rank) {
  const row = flags.index[rank], text = data.previews[row]?.text;
  const fact = (name, value, kind = "") => [html("dt", {}, name), html("dd", { class: kind }, value)];
  const facts = html("dl", { class: "facts" },
    ...fact("Given", data.names[flags.given[rank]], "given"),
    ...fact("Suggested", data.names[flags.suggested[rank]], "suggested"),
    ...fact("Score", flags.score[rank].toFixed(3)),
    ...fact("Index", String(row)));
  const near = flags.witnesses[rank].flatMap((other, at) => (other < 0 ? [] : [witness(other, flags.witnessLabels[rank][at])]));
  const times = flags.times[rank], history = `Flagged in ${times} ${times === 1 ? "pass" : "passes"}, ${DONE[flags.action[rank]]}`;
  const button = (kind, name, title) => html("button", { "data-choice": kind, title }, name);
  const other = html("select", { "aria-label": "Pick another label" }, new Option("Other", ""));
  if (data.names.length <= 100) listClasses(other); // A longer list is filled when it is first used.
  const card = html("article", { class: "card", tabindex: 0, "data-rank": rank, "data-index": row, "aria-label": `Sample ${row}` },
    text ? html("p", { class: "text" }, text) : null,
    html("div", { class: "subject" }, picture(row), facts),
    flags.path?.[rank] ? html("p", { class: "path" }, flags.path[rank]) : null,
    html("div", { class: "witnesses" }, html("p", {}, near.length ? "Outvoted by its neighbors" : "Outvoted from beyond its nearest neighbors"), ...near),
    html("div", { class: "choices" },
      button("accept", "Accept", "Use the suggested label (A)"), button("keep", "Keep", "Keep the given label (K)"),
      other, button("drop", "Drop", "Never train on this sample (D)")),
    html("p", { class: "meta" }, history, HAS_PREVIEWS && !data.previews[row] ? ". No preview: it is beyond max_previews." : null));
  paint(card);
  return card;
}

const codeFor = (rank, kind) => ({ accept: flags.suggested[rank], keep: flags.given[rank], drop: DROP })[kind];

function paint(card) {
  const rank = rankOf(card), choice = choiceOf(rank), select = card.querySelector("select");
  let isOther = choice !== undefined;
  for (const button of card.querySelectorAll("button")) {
    const pressed = choice === codeFor(rank, button.dataset.choice);
    button.setAttribute("aria-pressed", pressed);
    isOther &&= !pressed;
  }
  if (isOther) listClasses(select);
  select.value = isOther ? choice : "";
  select.classList.toggle("chosen", isOther);
  card.classList.toggle("decided", choice !== undefined);
}

function showProgress() {
  const decided = Object.keys(choices).length, left = matching.length - gallery.childElementCount;
  byId("progress").textContent = `${count(matching.length)} of ${count(flags.index.length)} shown · ${count(decided)} decided`;
  byId("download").disabled = !decided && !Object.keys(data.earlier).length;
  byId("more").hidden = left <= 0;
  byId("more").textContent = `Show more (${count(left)} left)`;
}

function showMore() {
  gallery.append(...matching.slice(gallery.childElementCount, gallery.childElementCount + PAGE).map(buildCard));
  showProgress();
}

function applyFilters() {
  const fits = (name, rank) => byId(name).value === "" || Number(byId(name).value) === flags[name][rank];
  const undecidedOnly = byId("undecided").checked;
  matching = [...flags.index.keys()].filter(
    (rank) => fits("given", rank) && fits("suggested", rank) && !(undecidedOnly && choiceOf(rank) !== undefined));
  gallery.replaceChildren();
  current = null;
  byId("empty").hidden = matching.length > 0;
  byId("empty").textContent = flags.index.length ? "No flagged sample matches these filters." : "Nothing was flagged in this pass.";
  showMore();
}

function showPair(given, suggested) {
  byId("given").value = given;
  byId("suggested").value = suggested;
  applyFilters();
  document.querySelector("main").scrollIntoView();
}

function decide(card, code) {
  setChoice(flags.index[rankOf(card)], code);
  paint(card);
  showProgress();
}

function move(card, steps) {
  const target = [...gallery.children].indexOf(card) + steps;
  if (target >= gallery.childElementCount) showMore();
  (gallery.children[target] ?? card).focus();
}

let lastDecided = null;

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || !gallery.firstChild) return;
  const key = event.key.toLowerCase(), card = current ?? gallery.firstChild;
  if (event.target.matches("select")) {
    if (key === "escape" && gallery.contains(event.target)) card.focus();
    return;
  }
  const columns = getComputedStyle(gallery).gridTemplateColumns.split(" ").length;
  const steps = { arrowright: 1, arrowleft: -1, arrowdown: columns, arrowup: -columns }[key];
  const kind = { a: "accept", k: "keep", d: "drop" }[key];
  if (kind) {
    decide(card, codeFor(rankOf(card), kind));
    lastDecided = card;
    move(card, 1);
  } else if (key === "u") {
    // A key moves on after it decides, so on an undecided card the slip to undo is the one before.
    const target = choiceOf(rankOf(card)) === undefined && lastDecided?.isConnected ? lastDecided : card;
    decide(target, undefined);
    target.focus();
  } else if (key === "o") {
    card.querySelector("select").focus();
  } else if (steps && (current || Math.abs(steps) === 1)) {
    move(card, current ? steps : 0);
  } else {
    return;
  }
  event.preventDefault();
}

for (const name of ["given", "suggested"]) {
  const sizes = data.names.map(() => 0);
  for (const code of flags[name]) sizes[code]++;
  byId(name).append(new Option("All classes", ""), ...data.names.map((text, code) => new Option(`${text} (${count(sizes[code])})`, code)));
}
for (const id of ["given", "suggested", "undecided"]) byId(id).addEventListener("change", applyFilters);
byId("more").addEventListener("click", showMore);
byId("download").addEventListener("click", downloadChoices);
for (const type of ["focusin", "pointerdown"]) {
  gallery.addEventListener(type, ({ target }) => {
    current = target.closest(".card") ?? current;
    if (target.matches("select")) listClasses(target);
  });
}
gallery.addEventListener("click", ({ target }) => {
  if (!target.dataset.choice) return;
  const card = target.closest(".card"), code = codeFor(rankOf(card), target.dataset.choice);
  decide(card, choiceOf(rankOf(card)) === code ? undefined : code);
});
gallery.addEventListener("change", ({ target }) => {
  const code = target.value === "" ? undefined : Number(target.value);
  decide(target.closest(".card"), code);
  target.value = code ?? ""; // Arrow keys must be able to step past the given and the suggested label.
});
gallery.addEventListener("focusout", ({ target }) => target.matches("select") && paint(target.closest(".card")));
document.addEventListener("keydown", onKey);
window.addEventListener("storage", () => {
  loadChoices();
  [...gallery.children].forEach(paint);
  showProgress();
});
applyFilters();
