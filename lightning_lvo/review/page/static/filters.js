// Which rows the grid shows, and in what order. All of this works on a split's table, whose columns have one place for
// each row: `index`, `score`, `confidence`, `flagged`, and `given` and `suggested` as positions in its `labels`.
// A row that is decided is no longer a flag, here as in the commands.
const VIEWS = {
  flags: { title: "Flags", holds: (rows, at, split) => rows.flagged[at] && decisionOn(split, rows.index[at]) === null },
  all: { title: "All rows", holds: () => true },
  unflagged: { title: "Not flagged", holds: (rows, at) => !rows.flagged[at] },
  decided: { title: "Decided", holds: (rows, at) => decisionOn(mainSplit, rows.index[at]) !== null },
  outliers: { title: "Outliers", holds: (rows, at) => rows.index[at] in rows.outliers, remark: "far from every class", isMissing: !data.pass.outliers },
};
for (const split of Object.values(splits).filter((one) => one !== mainSplit)) {
  VIEWS[split.name] = { ...VIEWS.flags, title: `Flags in the ${split.name} set`, split };
  VIEWS[`${split.name}-all`] = { ...VIEWS.all, title: `All of the ${split.name} set`, split };
}
const NO_FILTERS = { view: "flags", given: "", suggested: "", annotator: "", least: "0", search: "" };

const labelAt = (rows, column, at) => rows.labels[rows[column][at]] ?? null;

// Returns the classes or tags that the label in one place of a column holds.
function classesAt(split, rows, column, at) {
  const position = rows[column][at];
  rows.classesOfLabel ??= new Map([[-1, []]]);
  if (!rows.classesOfLabel.has(position)) rows.classesOfLabel.set(position, kindOf(split).classesOf(valueOf(split, rows.labels[position])));
  return rows.classesOfLabel.get(position);
}

function orderOf(rows, { view, sort }) {
  const score = view === "outliers" ? (at) => rows.outliers[rows.index[at]] : (at) => rows.score[at];
  const worst = (a, b) => score(b) - score(a) || rows.confidence[b] - rows.confidence[a];
  return {
    worst,
    mildest: (a, b) => worst(b, a),
    confidence: (a, b) => rows.confidence[b] - rows.confidence[a],
    given: (a, b) => rows.given[a] - rows.given[b] || rows.suggested[a] - rows.suggested[b] || worst(a, b),
    index: (a, b) => rows.index[a] - rows.index[b],
  }[sort];
}

// Gives the places in `rows`, a split's table, that pass `filters`, in their order. `region` is a set of rows, or null.
async function matchingPlaces(split, rows, filters) {
  const words = filters.search.toLowerCase().split(/\s+/).filter(Boolean), tests = [(at) => VIEWS[filters.view].holds(rows, at, split)];
  const keepOnly = (wanted) => tests.push((at) => wanted.has(rows.index[at]));
  if (words.length) keepOnly(new Set(await backend.search(split, words)));
  if (filters.annotator) keepOnly(new Set(rows.answered[filters.annotator]));
  if (filters.region && split === mainSplit) keepOnly(filters.region);
  if (filters.undecided) tests.push((at) => decisionOn(split, rows.index[at]) === null);
  if (Number(filters.least)) tests.push((at) => rows.score[at] >= Number(filters.least));
  for (const column of ["given", "suggested"].filter((name) => filters[name] !== "")) {
    tests.push((at) => classesAt(split, rows, column, at).includes(Number(filters[column])));
  }
  return [...rows.index.keys()].filter((at) => tests.every((test) => test(at))).sort(orderOf(rows, filters));
}
