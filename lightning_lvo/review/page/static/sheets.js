// The cells of a CSV file, written and read as common/sheets.py and common/class_names.py do it.
const UNPRINTABLE = /[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g, FORMULA = /^'*\s*[=+\-@]/;
const ESCAPES = { "\t": "\\t", "\n": "\\n", "\r": "\\r" }, PLAIN_NUMBER = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/;
// In place of a label, which is always a string, this says that the sample is not to be trained on.
const DROP = -1;
// A cell of the column `check`, which tells what data a file was written for.
const CHECK = /n\d{1,12}x[0-9a-f]{8}/;

function spelledOut(text) {
  return text.replace(UNPRINTABLE, (char) => {
    const hex = char.charCodeAt(0).toString(16);
    return ESCAPES[char] ?? (hex.length > 2 ? `\\u${hex}` : `\\x${hex.padStart(2, "0")}`);
  });
}
// A spreadsheet would run some text as a formula. An apostrophe in front stops that, and is taken off on reading.
const inert = (text) => (FORMULA.test(spelledOut(text)) ? "'" : "") + spelledOut(text);
const asTyped = (cell) => (cell.startsWith("'") && FORMULA.test(cell) ? cell.slice(1) : cell);
const asCsv = (text) => (PLAIN_NUMBER.test(text) ? text : `"${inert(text).replaceAll('"', '""')}"`);
const folded = (text) => text.normalize("NFC").toUpperCase().toLowerCase().trim().split(/\s+/).join(" ");

// Returns 7, 7.0, 7,0 or 7e0 as "7". Anything else is null, and so is 7,000, which may mean 7000.
function asInteger(cell) {
  const text = cell.trim().replace("\u2212", "-"), whole = text.match(/^([+-]?\d+)([.,]0*)?$/);
  if (/^[+-]?[1-9]\d{0,2}[.,]000$/.test(text)) return null;
  if (whole) return String(BigInt(whole[1]));
  const number = /^[+-]?[\d.,]+e[+-]?\d+$/i.test(text) ? Number(text.replace(",", ".")) : NaN;
  return Number.isSafeInteger(number) ? String(number) : null;
}

// Returns a function from a cell to the position of its class in `split`, or DROP. The closest spelling wins.
function classLookup({ classes, names, areNumbers }) {
  const keys = [String, spelledOut, (text) => text.trim(), folded, asInteger];
  const numbers = classes.map((cell) => (cell === "True" ? "1" : cell === "False" ? "0" : cell));
  const spellings = [...(areNumbers ? [[asInteger, numbers]] : []), ...keys.flatMap((key) => [[key, classes], [key, names ?? []]])];
  const lookups = spellings.map(([key, texts]) => {
    const positions = new Map();
    texts.forEach((text, at) => positions.set(key(text), positions.has(key(text)) ? "several" : at));
    positions.delete(null);
    return (text) => positions.get(key(text));
  });
  return (text) => {
    if (asInteger(text) === "-1" && !classes.includes("-1")) return DROP;
    for (const lookup of lookups) {
      if (lookup(text) === "several") throw new Error(`the label "${text}" fits several classes`);
      if (lookup(text) !== undefined) return lookup(text);
    }
    if (folded(text) === "drop") return DROP;
    throw new Error(`unknown label "${text}"`);
  };
}

// Returns the parts of a cell such as cat;dog, or of a list as JSON, Python or NumPy prints it.
function splitCell(cell, separators = ";|,") {
  const text = cell.trim();
  if (text.startsWith("[") && text.endsWith("]")) {
    try {
      return JSON.parse(text).map((part) => String(part ?? "None"));
    } catch {
      return text.match(/'[^']*'|"[^"]*"/g)?.map((part) => part.slice(1, -1)) ?? text.slice(1, -1).split(/[\s,]+/).filter(Boolean);
    }
  }
  const separator = [...separators].find((mark) => text.includes(mark)) ?? separators[0];
  return text.split(separator).map((part) => part.trim()).filter(Boolean);
}

const joinCell = (parts) => (parts.some((part) => /[;|,[]|^\s|\s$|^drop$|^$/i.test(part)) ? JSON.stringify(parts) : parts.join(";"));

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

// Returns the rows below the first one that `isHeader` takes, each with its `line` and its cells by column; or null.
function readSheet(text, isHeader) {
  const headings = (cells) => cells.map((name) => name.trim().replace("\ufeff", "").toLowerCase());
  for (const delimiter of [",", ";", "\t"]) {
    const rows = splitRows(text, delimiter), start = rows.findIndex((cells) => isHeader(headings(cells)));
    if (start < 0) continue;
    const header = headings(rows[start]), repeated = header.find((name, at) => name && header.indexOf(name) < at);
    if (repeated) throw new Error(`two columns are named "${repeated}"`);
    return rows.flatMap((cells, at) => {
      if (at <= start || !cells.join("").trim() || headings(cells).join() === header.join()) return [];
      if (cells.slice(header.length).join("").trim()) throw new Error(`line ${at + 1} has more cells than the header`);
      return [{ ...Object.fromEntries(header.map((name, column) => [name, cells[column] ?? ""])), line: at + 1 }];
    });
  }
  return null;
}

// Returns the file's text: once if it is Unicode, and otherwise under each code page that it may be in.
function decodings(bytes) {
  const zeros = (start) => bytes.slice(0, 200).filter((byte, at) => at % 2 === start && !byte).length;
  const isWide = zeros(0) + zeros(1) > Math.min(200, bytes.length) / 5;
  const marked = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
  const decoded = (encoding) => {
    try {
      return [new TextDecoder(encoding, { fatal: true }).decode(bytes)];
    } catch {
      return [];
    }
  };
  const unicode = decoded(marked ?? (isWide ? (zeros(0) > zeros(1) ? "utf-16be" : "utf-16le") : "utf-8"));
  const pages = ["cp1252", "cp1250", "cp1251", "shift_jis", "gbk", "euc-kr", "big5", "cp1253", "cp1254", "cp1257", "macintosh"];
  return unicode.length ? unicode : pages.flatMap(decoded);
}
