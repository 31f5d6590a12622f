// The decisions, as far as the backend has saved them. Nothing is shown as decided before that.
//
// The page is the same with a server and as one file, except for its backend. That offers, as promises:
//   start()                 Begins to call `receive` with the decisions, and again whenever they change.
//   save(changes)           Saves every [split, row, label, was] and gives true; or, if some row no longer has the
//                           decision `was`, saves none. A label is a cell, DROP, or null for no decision.
//   cards(split, rows)      The cards by row, with those of their neighbors.
//   table(split)            The labels and scores of all rows, as columns.
//   search(split, words)    The rows that hold all the words.
//   next(count, current, skipped)  The `rows` to review next, and their `cards`.
//   map(), readFile(file), correctionsFile(), and with a server writeDataset(name, undecided).
// Its address(url) gives the address that a card's picture or sound is loaded from.
const MOST_CONFLICTS_SHOWN = 100;
const decisions = Object.fromEntries(Object.keys(splits).map((name) => [name, new Map()]));
const steps = []; // For each step, the changes that take it back.
const listeners = [];
let progress = null;

const decisionOn = (split, row) => decisions[split.name].get(row) ?? null;
const allDecided = () => Object.entries(decisions).flatMap(([name, rows]) => [...rows.keys()].map((row) => [splits[name], row]));
const decidedCount = () => Object.values(decisions).reduce((sum, rows) => sum + rows.size, 0);
const announce = () => listeners.forEach((listener) => listener());

const backend = makeBackend((update) => {
  const isNews = update.isWhole || update.decisions.length || JSON.stringify(update.progress) !== JSON.stringify(progress);
  if (update.isWhole) Object.values(decisions).forEach((rows) => rows.clear());
  for (const [name, row, label] of update.decisions) {
    if (label === null) decisions[name].delete(row);
    else decisions[name].set(row, label);
  }
  progress = update.progress;
  if (isNews) announce();
});

// Shows each of `changes` beside the saved decision that it contradicts. Gives those that the user takes, or null.
async function resolveConflicts(changes, title, heading) {
  const shown = changes.slice(0, MOST_CONFLICTS_SHOWN);
  for (const split of new Set(shown.map((change) => change.split))) {
    await loadCards(split, shown.filter((change) => change.split === split).map((change) => change.row));
  }
  const option = (split, label, at, checked) =>
    html("label", {}, html("input", { type: "radio", name: `conflict-${at}`, checked }), " ", label === null ? "no decision" : labelText(split, label));
  const lines = shown.map(({ split, row, label }, at) => [sample(split, row), option(split, decisionOn(split, row), at, ""), option(split, label, at)]);
  const isCut = shown.length < changes.length;
  const answer = await ask(title, [
    table(["Sample", "Saved", heading], lines),
    isCut && note(`These are the first ${count(shown.length)} of ${count(changes.length)}. Unless you take all, the others stay as they are saved.`),
  ], { picked: "Use what I picked", all: `Take all ${count(changes.length)} on the right` });
  if (!answer) return null;
  return answer === "all" ? changes : shown.filter((_, at) => lines[at][2].firstChild.checked);
}

// Saves `changes`, each { split, row, label, was }. Gives the changes that take them back, or null if cancelled.
async function commit(changes) {
  if (!changes.length || await backend.save(changes.map(({ split, row, label, was }) => [split.name, row, label, was]))) {
    dismiss("failure");
    return changes.map(({ split, row, was }) => ({ split, row, label: was, was: decisionOn(split, row) }));
  }
  const contested = new Set(changes.filter(({ split, row, label, was }) => ![was, label].includes(decisionOn(split, row))));
  const current = new Map(changes.map((change) => [change, { ...change, was: decisionOn(change.split, change.row) }]));
  const taken = await resolveConflicts([...contested], "Someone decided otherwise meanwhile", "Yours");
  return taken && commit([...changes.filter((change) => !contested.has(change)), ...taken].map((change) => current.get(change)));
}

// Makes `changes`, each { split, row, label }, as one step that can be undone. Gives false if the user cancelled it.
async function decide(changes) {
  const known = changes.map((change) => ({ was: decisionOn(change.split, change.row), ...change }));
  const back = await commit(known.filter(({ split, label, was }) => !isSameLabel(split, label, was)));
  if (back?.length) steps.push(back);
  announce();
  return back !== null;
}

// Takes back the last step, and gives its changes.
async function undo() {
  const changes = steps.at(-1);
  if (!changes || !await commit(changes)) return [];
  steps.splice(steps.indexOf(changes), 1);
  announce();
  return changes;
}
