// The backend of the page that `lightning-lvo report` writes. All is in `data`, and decisions are kept in the browser.
function makeBackend(receive) {
  const STORE = `lightning-lvo:${data.runId}:labels`, OLD_STORE = `lightning-lvo:${data.runId}`;
  const inLog = Object.fromEntries(data.decisions.map(([name, row, label]) => [`${name}:${row}`, label]));
  let stored = {}, canStore = true;

  function usingStorage(job) {
    try {
      if (canStore) job();
    } catch {
      canStore = false;
      notify("This browser cannot keep your decisions. Download them before you leave.");
    }
  }
  const load = () => usingStorage(() => (stored = JSON.parse(localStorage.getItem(STORE)) ?? {}));
  const store = () => usingStorage(() => localStorage.setItem(STORE, JSON.stringify(stored)));
  const decidedOn = (name, row) => stored[`${name}:${row}`] ?? inLog[`${name}:${row}`] ?? null;

  function allDecisions() {
    const listed = Object.entries({ ...inLog, ...stored }).map(([key, label]) => [key.split(":")[0], Number(key.split(":")[1]), label]);
    return listed.filter(([name]) => splits[name]);
  }

  function publish() {
    const checked = data.checkRows.filter((row) => decidedOn(mainSplit.name, row) !== null).length;
    const flagged = mainSplit.table.index.filter((row, at) => mainSplit.table.flagged[at] && decidedOn(mainSplit.name, row) === null).length;
    const progress = { ...data.progress, checked: data.progress.checked + checked, flagged: flagged + data.flagsNotHeld };
    receive({ isWhole: true, decisions: allDecisions(), progress });
  }

  // Release 0.2.0 stored a label's position. For a suggested number or set of tags, that changed with every pass.
  function takeOverOldChoices() {
    const choices = Object.entries(JSON.parse(localStorage.getItem(OLD_STORE)) ?? {});
    if (!choices.length || localStorage.getItem(STORE)) return;
    let lost = 0;
    for (const [key, choice] of choices) {
      const [, prefix, rest] = key.match(/^(?:(\w+):)?(.*)$/s), split = splits[prefix] ?? mainSplit;
      try {
        const [row] = rowsNamed(split, ["id", "path"].includes(prefix) ? { [prefix]: rest } : { index: rest });
        const isGiven = split.table.given[split.table.index.indexOf(row)] === choice;
        const label = choice === DROP ? DROP : isLabel(choice) ? readLabel(split, choice)
          : kindOf(split).isOneClass ? split.classes[choice] : isGiven ? split.cards[row].given : undefined;
        if (row === undefined || label === undefined) lost++;
        else stored[`${split.name}:${row}`] = label;
      } catch {
        lost++;
      }
    }
    store();
    if (lost) notify(`${counted(lost, "choice")} from an older page cannot be read with certainty. Decide on them again, or import the file that the older page downloads.`);
  }

  async function save(changes) {
    load(); // Another tab may have decided meanwhile.
    const isSaved = changes.every(([name, row, label, was]) => [was, label].includes(decidedOn(name, row)));
    if (isSaved) {
      for (const [name, row, label] of changes) {
        if (label === null) delete stored[`${name}:${row}`];
        else stored[`${name}:${row}`] = label;
      }
      store();
    }
    publish();
    return isSaved;
  }

  async function search(split, words) {
    const textOf = (card) => [card.text, card.id, card.path, labelText(split, card.given)].join("\n").toLowerCase();
    split.texts ??= split.table.index.map((row) => textOf(split.cards[row]));
    return split.table.index.filter((row, at) => words.every((word) => split.texts[at].includes(word) || word.replace("#", "") === String(row)));
  }

  async function next(wanted, current, skipped) {
    const left = new Set([...current, ...skipped]);
    const rows = data.order.filter((row) => !left.has(row) && decidedOn(mainSplit.name, row) === null).slice(0, wanted);
    return { rows, cards: mainSplit.cards };
  }

  async function start() {
    const refresh = () => {
      load();
      publish();
    };
    usingStorage(takeOverOldChoices);
    window.addEventListener("storage", refresh);
    refresh();
  }

  return {
    start,
    save,
    search,
    next,
    cards: async (split) => split.cards,
    table: async (split) => split.table,
    map: async () => data.map,
    address: (url) => url,
    readFile: readCorrections,
    correctionsFile: async () => new Blob([writeCorrections(allDecisions())], { type: "text/csv" }),
  };
}
