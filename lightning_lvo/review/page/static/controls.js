// The toolbar, the cards' buttons and the keyboard.
const KINDS = { a: "accept", k: "keep", d: "drop" };

function undo() {
  const keys = undoChoices();
  repaint();
  if (keys.length === 1) [...gallery.children].find((card) => keyAt(rankOf(card)) === String(keys[0]))?.focus();
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || !gallery.firstChild || byId("zoom").open) return;
  const key = event.key.toLowerCase(), card = current ?? gallery.firstChild, rank = rankOf(card);
  const isFilter = event.target.matches(".toolbar select");
  // In a filter, a letter would pick the option that starts with it, such as "All classes" for A.
  if (event.target.matches("select, input:not([type=checkbox])") && !(isFilter && "akduoe".includes(key))) {
    if (key === "escape") card.focus();
    return;
  }
  const columns = getComputedStyle(gallery).gridTemplateColumns.split(" ").length;
  const places = { arrowright: 1, arrowleft: -1, arrowdown: columns, arrowup: -columns }[key];
  if (KINDS[key] && selected.size) {
    decideSelected(KINDS[key]);
  } else if (key === " " && event.target === card) {
    toggleSelected(card);
  } else if (key === "escape") {
    clearSelection();
  } else if (places && event.shiftKey) {
    if (!selected.size) anchor = card;
    move(card, places);
    selectRange(current);
  } else if (KINDS[key]) {
    if (codeFor(rank, KINDS[key]) !== undefined) decide([rank], () => codeFor(rank, KINDS[key]));
    move(card, 1);
  } else if (key === "u") {
    undo();
  } else if (key === "o") {
    card.querySelector("select, input").focus();
  } else if (key === "e") {
    card.querySelector(".subject img")?.click();
  } else if (places && (current || Math.abs(places) === 1)) {
    move(card, current ? places : 0);
  } else {
    return;
  }
  event.preventDefault();
}

async function importFile({ target }) {
  const [file] = target.files;
  if (!file) return;
  try {
    const changes = await readChoices(file);
    setChoices(changes);
    repaint();
    byId("imported").textContent = `Imported ${count(changes.length)} decisions from ${file.name}.`;
  } catch (error) {
    byId("imported").textContent = `Nothing was imported from ${file.name}: ${error.message}.`;
  }
  target.value = "";
}

for (const [view, { title, index }] of Object.entries(VIEWS)) {
  if (view === "flags" || index.length) byId("view").append(new Option(`${title} (${count(index.length)})`, view));
}
showView("flags");
for (const id of ["view", "given", "suggested", "sort", "undecided"]) byId(id).addEventListener("change", applyFilters);
for (const id of ["search", "least"]) byId(id).addEventListener("input", applyFilters);
for (const kind of ["accept", "keep"]) {
  byId(`${kind}-all`).addEventListener("click", () => decide(undecidedMatches(kind), (rank) => codeFor(rank, kind)));
}
byId("undo").addEventListener("click", undo);
byId("more").addEventListener("click", showMore);
byId("download").addEventListener("click", downloadChoices);
byId("import-button").addEventListener("click", () => byId("import").click());
byId("import").addEventListener("change", importFile);

for (const type of ["focusin", "pointerdown"]) {
  gallery.addEventListener(type, ({ target }) => {
    current = target.closest(".card") ?? current;
    if (target.matches("select")) listClasses(target);
    if (target.matches("input")) target.value ||= target.dataset.given;
  });
}
gallery.addEventListener("click", ({ target }) => {
  if (!target.dataset.choice) return;
  const rank = rankOf(target.closest(".card")), code = codeFor(rank, target.dataset.choice);
  if (selected.has(rank)) decideSelected(target.dataset.choice);
  else decide([rank], () => (choiceOf(rank) === code ? undefined : code));
});
gallery.addEventListener("change", ({ target }) => {
  const code = target.value === "" ? undefined : hasEntries ? target.value : Number(target.value);
  const rank = rankOf(target.closest(".card"));
  decide(selected.has(rank) ? [...selected] : [rank], () => code);
  target.value = code ?? ""; // Arrow keys must be able to step past the given and the suggested label.
});
gallery.addEventListener("focusout", ({ target }) => target.matches("select, input") && paint(target.closest(".card")));
document.addEventListener("keydown", onKey);
window.addEventListener("storage", () => {
  loadChoices();
  repaint();
});
applyFilters();
