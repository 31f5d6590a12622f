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

function downloadChoices() {
  const drop = data.values.includes("-1") ? "drop" : "-1";
  // The corrections that the run already used are included, so that the new file can replace the old.
  const lines = Object.entries({ ...data.earlier, ...choices }).map(([key, code]) => {
    const isPath = key.startsWith("path:"), label = code === DROP ? drop : quoted(data.values[code]);
    const path = isPath ? key.slice("path:".length) : (data.paths[key] ?? "");
    return `${isPath ? "" : key},${label},${data.hasPaths ? `${quoted(inert(path))},` : ""}${data.check}\n`;
  });
  const header = `index,label,${data.hasPaths ? "path," : ""}check\n`;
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
    const isHeader = (cells) => ["index", "path"].some((name) => headings(cells).includes(name)) && headings(cells).includes("label");
    const start = rows.findIndex(isHeader);
    if (start < 0) continue;
    const named = (cells) => Object.fromEntries(headings(rows[start]).map((name, at) => [name, cells[at] ?? ""]));
    return [...rows.entries()].slice(start + 1).filter(([, cells]) => cells.join("") && !isHeader(cells))
      .map(([at, cells]) => ({ ...named(cells), line: at + 1 }));
  }
  throw new Error("it has no header with 'label' and either 'index' or 'path'");
}

function classOf({ label, line }) {
  const spellings = [data.values.map(asTyped), data.names.map(spelledOut)];
  const code = spellings.map((list) => list.indexOf(asTyped(label))).find((at) => at >= 0);
  if (code !== undefined) return code;
  if (["-1", "drop"].includes(label.toLowerCase())) return DROP;
  throw new Error(`line ${line} has the unknown label "${label}"`);
}

function keyOf({ index = "", path, check, line }, rowOfPath) {
  if (data.hasPaths && path) {
    const parts = asTyped(path).split(/[\\/](?![xu][0-9a-f]{2})/);
    const known = parts.map((_, start) => rowOfPath.get(parts.slice(start).join("/"))).find((row) => row !== undefined);
    return known ?? `path:${asTyped(path)}`;
  }
  if (check && !check.startsWith(data.check)) throw new Error("it was written for data whose rows lay otherwise");
  if (!/^\d+$/.test(index) || Number(index) >= data.samples) throw new Error(`line ${line} has no index of this data`);
  return String(Number(index));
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
  const rowOfPath = new Map(Object.entries(data.paths).map(([row, path]) => [spelledOut(path), row]));
  const read = new Map();
  for (const row of readTable(text)) {
    const key = keyOf(row, rowOfPath), code = classOf(row);
    if ((read.get(key) ?? code) !== code) throw new Error(`line ${row.line} disagrees with an earlier one`);
    read.set(key, code);
  }
  return [...read];
}
