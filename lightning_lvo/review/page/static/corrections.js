// The corrections file of the page that has no server. It is read as records/corrections/ reads it.

// `decided` is a list of [split, row, label]. The corrections that the run used are among them, so the file can replace
// the old one.
function writeCorrections(decided) {
  const used = [mainSplit, ...new Set(decided.map(([name]) => splits[name]))];
  const hasNames = (split) => Boolean(kindOf(split).isOneClass && split.names);
  const columns = {
    index: (split, row) => String(row),
    label: (split, row, label) => (label === DROP ? split.dropCell : label),
    path: used.some((split) => split.paths) && ((split, row) => split.paths?.[row] ?? ""),
    id: used.some((split) => split.ids) && ((split, row) => split.ids?.[row] ?? ""),
    name: hasNames(mainSplit) && ((split, row, label) => (hasNames(split) && label !== DROP ? labelText(split, label) : "")),
    given_label: (split, row) => split.cards[row]?.former ?? split.cards[row]?.given ?? "",
    split: used.some((split) => split !== mainSplit) && ((split) => split.name),
    check: (split) => split.check,
  };
  const wanted = Object.entries(columns).filter(([, cellOf]) => cellOf);
  const lines = decided.map(([name, row, label]) => wanted.map(([, cellOf]) => asCsv(cellOf(splits[name], row, label))));
  return [wanted.map(([name]) => name), ...lines].map((cells) => `${cells.join()}\n`).join("");
}

function readLabel(split, cell) {
  const value = kindOf(split).parse(asTyped(cell));
  return value === DROP ? DROP : kindOf(split).format(value);
}

// Returns the class that has exactly this name, or undefined.
function classNamed(split, cell = "") {
  const at = kindOf(split).isOneClass && split.names ? split.names.map(spelledOut).indexOf(asTyped(cell).trim()) : -1;
  return split.classes[at];
}

// In a table that `export` wrote, a row is a decision only if it says more than that the label was left alone.
function labelInExport(split, cells) {
  const read = (column) => (cells[column]?.trim() ? readLabel(split, cells[column]) : DROP);
  const status = cells.status?.trim().toLowerCase(), name = cells.cleaned_name?.trim();
  const written = { masked: DROP, dropped: DROP, flagged: DROP, relabeled: read("suggested_label") };
  let chosen = read("cleaned_label");
  if (name && chosen === (written[status] ?? read("given_label")) && kindOf(split).isOneClass) chosen = classNamed(split, name) ?? read("cleaned_name");
  return chosen !== read("given_label") || status in written || status === "corrected" ? chosen : undefined;
}

// Returns the label that a row decides on, or undefined if the row is no decision.
function labelInRow(split, cells) {
  const named = classNamed(split, cells.name);
  if (!("label" in cells)) return "cleaned_label" in cells ? labelInExport(split, cells) : named ?? readLabel(split, cells.name);
  // In a file from before the data changed, the ids may be those of other classes.
  if (split.names && cells.name?.trim() && CHECK.test(cells.check ?? "") && !cells.check.startsWith(split.check)) {
    if (named === undefined) throw new Error(`the dataset has no class "${cells.name}"`);
    return named;
  }
  const label = readLabel(split, cells.label);
  if (named !== undefined && ![DROP, named].includes(label)) throw new Error(`the label "${cells.label}" is not the class "${cells.name}" beside it`);
  return label;
}

function idKey(id) {
  const text = spelledOut(asTyped(id)).trim();
  return (/^-?\d+[.,]0+$/.test(text) && asInteger(text)) || text;
}
const pathKey = (path) => spelledOut(path).normalize("NFC").trim().replace(/\\/g, "/").replace(/^\.\//, "");

function rowsBy(key, values) {
  const rows = new Map();
  values.forEach((value, row) => rows.set(key(value), [...(rows.get(key(value)) ?? []), row]));
  return rows;
}

// Returns the samples that a row names, which are none if the dataset lacks its id or path.
function rowsNamed(split, { index = "", path = "", id = "", check = "" }) {
  const number = Number(asInteger(index) ?? -1), sampleId = id.trim() || (split.paths ? "" : path.trim());
  if (split.ids && sampleId) return (split.rowsOfId ??= rowsBy(idKey, split.ids)).get(idKey(sampleId)) ?? [];
  if (split.paths && path.trim()) {
    const known = (split.rowsOfPath ??= rowsBy(pathKey, split.paths)), parts = pathKey(asTyped(path)).split("/");
    const endings = parts.map((_, start) => parts.slice(start).join("/"));
    const rows = known.get(endings.find((ending) => known.has(ending))) ?? [];
    return rows.includes(number) ? [number] : rows;
  }
  if (!index.trim() && (path + id).trim()) throw new Error("the dataset lists no file paths or ids, so the row needs an index");
  if (CHECK.test(check) && !check.startsWith(split.check)) throw new Error("the dataset's rows have moved, or its labels have changed, since the file was written");
  if (number < 0 || number >= split.samples) throw new Error(`the index "${index}" is not a whole number from 0 to ${split.samples - 1}`);
  return [number];
}

// Returns the file's rows under the usual column names. It may use those of the table that was scanned instead.
function readRows(text) {
  const { id, label } = mainSplit.ownColumns, hasOne = (headings, names) => names.some((name) => headings.includes(name));
  const sheet = readSheet(text, (headings) => hasOne(headings, ["index", "path", "id", id]) && hasOne(headings, ["label", "cleaned_label", "name", label]));
  if (!sheet) throw new Error("it has no header with 'label' and one of 'index', 'path' and 'id'");
  // Beside the user's own names, a column such as "name" is the user's data too.
  const isOwn = (cells) => !("check" in cells) && [[id, "id"], [label, "label"]].some(([own, usual]) => own !== usual && own in cells);
  const renamed = (cells) => ({ line: cells.line, index: cells.index, path: cells.path, id: cells[id] ?? cells.id, label: cells[label] ?? cells.label ?? cells.name ?? "" });
  return sheet.map((cells) => (isOwn(cells) && !("cleaned_label" in cells) ? renamed(cells) : cells));
}

function decisionsInSheet(text) {
  const sheet = readRows(text);
  const read = new Map(), missing = [];
  for (const cells of sheet) {
    const name = cells.split?.trim().toLowerCase(), split = splits[["validation", "test"].includes(name) ? name : "train"];
    if (!["index", "path", "id", "label", "cleaned_label"].some((column) => cells[column]?.trim())) continue;
    try {
      if (!split) throw new Error(`this run has no ${name || "training"} set`);
      const isOlder = CHECK.test(cells.check ?? "") && !cells.check.startsWith(split.check);
      const label = labelInRow(split, cells), rows = label === undefined ? [] : rowsNamed(split, cells);
      if (label !== undefined && !rows.length) missing.push({ ...cells, mayBeGone: (label === DROP && isOlder) || split.isSubset });
      for (const row of rows) {
        const card = split.cards[row], key = `${split.name}:${row}`;
        if (card && label !== DROP) kindOf(split).requireFit?.(valueOf(split, label), valueOf(split, card.given));
        if (read.has(key) && read.get(key)[2] !== label) throw new Error("an earlier line gives this sample another label");
        read.set(key, [split.name, row, label]);
      }
    } catch (error) {
      throw new Error(`line ${cells.line}: ${error.message}. Fix the row, or delete it.`);
    }
  }
  // A dropped sample may be gone already, and a run on a part of the data lacks the rest. But some row must fit.
  const lost = missing.find((cells) => !read.size || !cells.mayBeGone);
  if (lost) throw new Error(`line ${lost.line}: the dataset has no sample "${lost.id || lost.path}". Is the file for other data?`);
  return [...read.values()];
}

// Returns the file's decisions as a list of [split, row, label]. Any bad row refuses the whole file.
async function readCorrections(file) {
  if (/\.(xlsx|parquet|pq|jsonl?|gz)$/i.test(file.name)) throw new Error("this page reads CSV files only. `lightning-lvo review` reads the other formats");
  const errors = [];
  for (const text of decodings(new Uint8Array(await file.arrayBuffer()))) {
    try {
      return decisionsInSheet(text);
    } catch (error) {
      errors.push(error);
    }
  }
  throw errors[0];
}
