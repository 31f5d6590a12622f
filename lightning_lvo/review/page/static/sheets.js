// The corrections file: written for download, and read back in.
const UNPRINTABLE = /[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g, FORMULA = /^'*\s*[=+\-@]/;
const ESCAPES = { "\t": "\\t", "\n": "\\n", "\r": "\\r" };

function spelledOut(text) {
  return text.replace(UNPRINTABLE, (char) => {
    const hex = char.charCodeAt(0).toString(16);
    return ESCAPES[char] ?? (hex.length > 2 ? `\\u${hex}` : `\\x${hex.padStart(2, "0")}`);
  });
}
const inert = (text) => (FORMULA.test(spelledOut(text)) ? "'" : "") + spelledOut(text);
const asTyped = (cell) => (cell.startsWith("'") && FORMULA.test(cell) ? cell.slice(1) : cell);
const quoted = (cell) => (/^-?\d+$/.test(cell) ? cell : `"${cell.replaceAll('"', '""')}"`);

const splitNamed = (name) => data.audits.find((audit) => audit.split === name) ?? data;

// The cells of one decision.
function cellsOf(key, code) {
  const [, kind, rest] = key.match(/^(?:(\w+):)?(.*)$/s), split = splitNamed(kind), isOnPage = kind !== "path" && kind !== "id";
  const known = (column, values) => quoted(inert(kind === column ? rest : ((isOnPage && values[rest]) || "")));
  return {
    index: isOnPage ? rest : "",
    label: code !== DROP ? quoted(typeof code === "string" ? inert(code) : split.values[code]) : hasEntries || split.values.includes("-1") ? "drop" : "-1",
    path: known("path", split.paths),
    id: known("id", split.ids),
    name: code === DROP || hasEntries ? "" : quoted(inert(split.names[code])),
    split: split.split ?? "train",
    check: split.check,
  };
}

function downloadChoices() {
  // The corrections that the run already used are included, so that the new file can replace the old.
  const rows = Object.entries({ ...data.earlier, ...choices }).map(([key, code]) => cellsOf(key, code));
  const hasSplits = rows.some((row) => row.split !== "train"), splits = hasSplits ? [data, ...data.audits] : [data];
  const has = (property) => splits.some((split) => split[property]);
  const wanted = { index: true, label: true, path: has("hasPaths"), id: has("hasIds"), name: data.hasNames, split: hasSplits, check: true };
  const columns = Object.keys(wanted).filter((column) => wanted[column]);
  const header = `${columns.join()}\n`, lines = rows.map((row) => `${columns.map((column) => row[column]).join()}\n`);
  const href = URL.createObjectURL(new Blob([header, ...lines], { type: "text/csv" }));
  html("a", { href, download: "corrections.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function splitRows(text, delimiter) {
  const cell = new RegExp(` *(?:"((?:[^"]|"")*)" *|([^${delimiter}\\r\\n]*))(${delimiter}|\\r\\n?|\\n|$)`, "y");
  const rows = [[]];
  while (cell.lastIndex < text.length) {
    const [, inQuotes, bare, end] = cell.exec(text);
    rows.at(-1).push(inQuotes?.replaceAll('""', '"') ?? bare.trim());
    if (end !== delimiter) rows.push([]);
  }
  return rows;
}

// The rows below the header, each with its line number and its cells by column.
function readTable(text) {
  for (const delimiter of [",", ";", "\t"]) {
    const rows = splitRows(text, delimiter), headings = (cells) => cells.map((name) => name.toLowerCase());
    const isHeader = (cells) => ["index", "path", "id"].some((name) => headings(cells).includes(name)) && headings(cells).includes("label");
    const start = rows.findIndex(isHeader);
    if (start < 0) continue;
    const named = (cells) => Object.fromEntries(headings(rows[start]).map((name, at) => [name, cells[at] ?? ""]));
    return [...rows.entries()].slice(start + 1).filter(([, cells]) => cells.join("") && !isHeader(cells))
      .map(([at, cells]) => ({ ...named(cells), line: at + 1 }));
  }
  throw new Error("it has no header with 'label' and one of 'index', 'path' and 'id'");
}

function classOf({ label, name, check, line }, split) {
  if (hasEntries) {
    if (!label) throw new Error(`line ${line} has no label`);
    const known = split.values.indexOf(label);
    return label.toLowerCase() === "drop" ? DROP : known >= 0 ? known : asTyped(label);
  }
  const names = split.names.map(spelledOut), spellings = [split.values.map(asTyped), names];
  // In a file for other data, the ids may be those of other classes.
  if (name && check && !check.startsWith(split.check)) {
    if (names.includes(asTyped(name))) return names.indexOf(asTyped(name));
    throw new Error(`line ${line} has the unknown class "${name}"`);
  }
  const code = spellings.map((list) => list.indexOf(asTyped(label))).find((at) => at >= 0);
  if (code !== undefined) return code;
  if (["-1", "drop"].includes(label.toLowerCase())) return DROP;
  throw new Error(`line ${line} has the unknown label "${label}"`);
}

function keyOf({ index = "", path, id, check, line }, split) {
  const prefix = split === data ? "" : `${split.split}:`;
  const rowsOf = (values) => new Map(Object.entries(values).map(([row, value]) => [spelledOut(value), row]));
  const offPage = (key) => {
    if (prefix) throw new Error(`line ${line} names no flagged sample of the ${split.split} set`);
    return key;
  };
  if (split.hasIds && id) {
    const known = (split.rowOfId ??= rowsOf(split.ids)).get(asTyped(id));
    return known === undefined ? offPage(`id:${asTyped(id)}`) : prefix + known;
  }
  if (split.hasPaths && path) {
    split.rowOfPath ??= rowsOf(split.paths);
    const parts = asTyped(path).split(/[\\/](?![xu][0-9a-f]{2})/);
    const known = parts.map((_, start) => split.rowOfPath.get(parts.slice(start).join("/"))).find((row) => row !== undefined);
    return known === undefined ? offPage(`path:${asTyped(path)}`) : prefix + known;
  }
  if (check && !check.startsWith(split.check)) throw new Error("it was written for data whose rows lay otherwise");
  if (!/^\d+$/.test(index) || Number(index) >= split.samples) throw new Error(`line ${line} has no index of this data`);
  return prefix + Number(index);
}

// The file's decisions as pairs of a key and a class. Any bad row refuses the whole file.
async function readChoices(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  let text;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error("it is not saved as UTF-8");
  }
  const read = new Map();
  for (const row of readTable(text)) {
    const split = splitNamed(row.split);
    if (split === data && ["validation", "test"].includes(row.split)) throw new Error(`this report has no ${row.split} set`);
    const key = keyOf(row, split), code = classOf(row, split);
    if ((read.get(key) ?? code) !== code) throw new Error(`line ${row.line} disagrees with an earlier one`);
    read.set(key, code);
  }
  return [...read];
}
