// The grid, for searching and for deciding on many rows at once. Its cards stay as they are until a filter changes.
const browse = (() => {
  const PAGE = 48, gallery = byId("gallery"), inOrder = oneAtATime(), selected = new Set();
  let split = mainSplit, rows = null, matching = [], region = null, anchor = null;
  let viewBeforeSearch = null, isStale = true, turn = 0;

  const focused = () => document.activeElement.closest("#gallery .card");
  const cardNodes = () => [...gallery.children];
  // The labels come from the table, so that a card shows just what a decision on many rows would save.
  const factsAt = (at) => ({
    split, row: rows.index[at], given: labelAt(rows, "given", at), suggested: labelAt(rows, "suggested", at),
    score: rows.score[at], confidence: rows.confidence[at], flagged: rows.flagged[at], remark: VIEWS[byId("view").value].remark,
  });
  const openFor = (column) => matching.filter((at) => rows[column][at] >= 0 && decisionOn(split, rows.index[at]) === null);

  function refresh() {
    if (!rows || byId("browse").hidden) return;
    for (const node of cardNodes()) {
      node.paint();
      node.classList.toggle("selected", selected.has(node));
    }
    const built = gallery.childElementCount;
    byId("showing").textContent = `Showing ${count(built)} of ${count(matching.length)}${selected.size ? ` · ${count(selected.size)} selected` : ""}`;
    for (const [name, column] of [["accept", "suggested"], ["keep", "given"]]) {
      const open = openFor(column).length;
      Object.assign(byId(`${name}-all`), { textContent: `${CHOICES[name].name} all ${count(open)}`, disabled: !open });
    }
    byId("undo").disabled = !steps.length;
    byId("clear-all").disabled = !decidedCount();
    byId("region").hidden = !region;
    Object.assign(byId("more"), { hidden: built >= matching.length, textContent: `Show more (${count(matching.length - built)} left)` });
  }

  async function pageFrom(start) {
    const facts = matching.slice(start, start + PAGE).map(factsAt), cards = await loadCards(split, facts.map(({ row }) => row));
    return cards.map((card, at) => {
      const node = buildCard({ ...card, ...facts[at] }, (labelOf) => inOrder(() => decideOn(node, labelOf)));
      return node;
    });
  }

  async function showMore() {
    gallery.append(...await pageFrom(gallery.childElementCount));
    refresh();
  }

  function listClasses(filters) {
    for (const column of ["given", "suggested"]) {
      const select = byId(column), sizes = split.classes.map(() => 0);
      select.parentElement.hidden = !kindOf(split).classesOf;
      if (select.parentElement.hidden) continue;
      for (const at of rows.index.keys()) {
        if (VIEWS[filters.view].holds(rows, at, split)) for (const one of classesAt(split, rows, column, at)) sizes[one]++;
      }
      replace(select, new Option("Any", ""), ...split.shown.map((name, at) => new Option(`${name} (${count(sizes[at])})`, at)));
      select.value = filters[column];
    }
  }

  // `wanted` overrules the controls. Of several calls that wait, only the last one is carried out.
  function applyFilters(wanted = {}) {
    const mine = ++turn;
    gallery.setAttribute("aria-busy", true);
    return inOrder(async () => {
      if (mine !== turn && !Object.keys(wanted).length) return;
      const controls = Object.fromEntries([...Object.keys(NO_FILTERS), "sort"].map((id) => [id, byId(id).value]));
      const filters = { ...controls, undecided: byId("undecided").checked, region, ...wanted }, next = VIEWS[filters.view].split ?? mainSplit;
      if (next !== split) Object.assign(filters, { given: "", suggested: "" }, wanted);
      if (isStale || next !== split) [rows, split, isStale] = [await backend.table(next), next, false];
      listClasses(filters);
      matching = await matchingPlaces(split, rows, filters);
      replace(gallery, ...await pageFrom(0));
      selected.clear();
      const isFiltered = region || filters.undecided || Object.keys(NO_FILTERS).some((id) => id !== "view" && filters[id] !== NO_FILTERS[id]);
      const reason = isFiltered ? "No sample matches these filters. " : filters.view === "flags" ? (decidedCount() ? "No flag is left. " : "Nothing is flagged. ") : "There is no such row. ";
      replace(byId("empty"), ...(matching.length ? [] : [reason, button("Show all rows", () => show({ view: "all" }), { class: "link" })]));
      if (mine === turn) gallery.setAttribute("aria-busy", false);
      refresh();
    });
  }

  // Opens the grid with these filters and no others.
  function show({ region: wantedRegion = null, ...wanted }) {
    const filters = { ...NO_FILTERS, ...wanted };
    for (const [id, value] of Object.entries(filters)) byId(id).value = value;
    [region, viewBeforeSearch, byId("undecided").checked, isStale] = [wantedRegion, null, false, true];
    openView("browse");
    applyFilters(filters);
  }

  // A search is meant for every row, so it leaves the flags for as long as it lasts.
  function onSearch() {
    const view = byId("view"), whole = view.value === "flags" ? "all" : `${view.value}-all`, isEmpty = !byId("search").value.trim();
    if (isEmpty) [view.value, viewBeforeSearch] = [viewBeforeSearch ?? view.value, null];
    else if (!viewBeforeSearch && VIEWS[whole]) [viewBeforeSearch, view.value] = [view.value, whole];
    applyFilters();
  }

  // A decision on a selected card is one on the whole selection. A card that has no such label is left as it is.
  async function decideOn(node, labelOf) {
    const cards = (selected.has(node) ? [...selected] : [node]).map((one) => one.card).filter((card) => labelOf(card) !== undefined);
    for (const card of cards.filter((one) => isLabel(labelOf(one)))) kindOf(split).requireFit?.(valueOf(split, labelOf(card)), valueOf(split, card.given));
    await decide(cards.map((card) => ({ split, row: card.row, label: labelOf(card) })));
    if (selected.has(node)) selected.clear();
    refresh();
  }

  async function decideOnAll(name, column) {
    const places = openFor(column), built = new Set(matching.slice(0, gallery.childElementCount)), unseen = places.filter((at) => !built.has(at)).length;
    const warning = note(`${count(unseen)} of them are not on the screen. The scores and the count of wrong labels trust every decision as checked.`);
    if (unseen && !await ask(`${CHOICES[name].name} all ${count(places.length)}?`, [warning], { yes: `${CHOICES[name].name} all` })) return;
    await decide(places.map((at) => ({ split, row: rows.index[at], label: labelAt(rows, column, at) })));
  }

  async function clearAll() {
    const remark = note("Undo brings them back for as long as this page is open. Corrections that the run itself used stay.");
    if (await ask(`Clear all ${counted(decidedCount(), "decision")}?`, [remark], { yes: "Clear them" })) {
      await decide(allDecided().map(([one, row]) => ({ split: one, row, label: null })));
    }
  }

  async function takeBack() {
    const [change, ...others] = await undo();
    if (change?.split === split && !others.length) cardNodes().find((node) => node.card.row === change.row)?.focus();
  }

  function selectRange(node) {
    anchor = anchor?.isConnected ? anchor : node;
    const nodes = cardNodes(), [first, last] = [anchor, node].map((one) => nodes.indexOf(one)).sort((a, b) => a - b);
    selected.clear();
    for (const one of nodes.slice(first, last + 1)) selected.add(one);
    refresh();
  }

  function toggle(node) {
    if (!selected.delete(node)) selected.add(node);
    anchor = node;
    refresh();
  }

  async function move(node, places) {
    const target = cardNodes().indexOf(node) + places;
    if (target >= gallery.childElementCount) await showMore();
    (gallery.children[target] ?? node).focus();
  }

  async function decideAndMove(key) {
    const node = [...selected][0] ?? focused(), isOne = !selected.size;
    try {
      await decideOn(node, node.meaningOf(key));
    } catch (error) {
      return node.fail(`Not saved. ${error.message}`);
    }
    if (isOne && key !== "backspace") await move(node, 1);
  }

  async function moveOrExtend(places, isExtending) {
    const node = focused();
    if (!node) return;
    if (isExtending && !selected.size) anchor = node;
    await move(node, places);
    if (isExtending) selectRange(focused());
  }

  // A key decides only on the card that has the focus, or on the selection.
  function onKey(key, event) {
    const node = focused(), columns = getComputedStyle(gallery).gridTemplateColumns.split(" ").length;
    const places = { arrowright: 1, arrowleft: -1, arrowdown: columns, arrowup: -columns }[key];
    if ((node ?? [...selected][0])?.meaningOf(key)) event.repeat || inOrder(() => (selected.size || focused()) && decideAndMove(key));
    else if (key === "u") inOrder(takeBack);
    else if (key === "/") byId("search").focus();
    else if (key === "escape") [selected.clear(), refresh()];
    else if (key === " " && event.target === node) toggle(node);
    else if (places && node) inOrder(() => moveOrExtend(places, event.shiftKey));
    else if (key === "arrowright") gallery.firstChild?.focus();
    else return Boolean(node?.handles(key));
    return true;
  }

  gallery.addEventListener("mousedown", (event) => {
    const node = event.target.closest(".card");
    if (!node || event.target.closest("button, .editor, audio")) return;
    if (event.shiftKey) {
      event.preventDefault(); // The browser would select text.
      selectRange(node);
      node.focus({ preventScroll: true });
    } else if (event.ctrlKey || event.metaKey) {
      toggle(node);
    } else {
      anchor = node;
    }
  });

  byId("view").append(...Object.entries(VIEWS).filter(([, view]) => !view.isMissing).map(([name, { title }]) => new Option(title, name)));
  byId("annotator").append(...data.annotators.map(({ id, problem }) => new Option(problem ? `⚠ ${id}` : id, id)));
  byId("annotator").parentElement.hidden = !data.annotators.length;
  byId("view").addEventListener("change", () => (viewBeforeSearch = byId("search").value.trim() ? byId("view").value : null));
  for (const id of ["view", "given", "suggested", "annotator", "sort", "undecided"]) byId(id).addEventListener("change", () => applyFilters());
  // After a pick with the mouse, the arrow keys are for the cards again.
  for (const select of document.querySelectorAll(".toolbar select")) {
    select.addEventListener("pointerdown", () => select.addEventListener("change", () => select.blur(), { once: true }));
  }
  byId("least").addEventListener("input", () => applyFilters());
  byId("search").addEventListener("input", onSearch);
  byId("region").addEventListener("click", () => {
    region = null;
    applyFilters();
  });
  const jobs = { "accept-all": () => decideOnAll("accept", "suggested"), "keep-all": () => decideOnAll("keep", "given"), "clear-all": clearAll, undo: takeBack, more: showMore };
  for (const [id, job] of Object.entries(jobs)) byId(id).addEventListener("click", () => inOrder(job));
  listeners.push(refresh);

  // The scores may have followed the decisions since the grid was last open.
  function enter() {
    isStale = true;
    return applyFilters();
  }
  return { enter, onKey, show };
})();
