// What is known of each sample, and how its picture, sound or text is shown.
//
// A card is { split, row, given, suggested, score, confidence, flagged }, and where they are known: text, id, path,
// picture (an address), preview (a small stored picture), sound, neighbors (rows), answers (pairs of an annotator and a
// label), changes (words by heading), times, action, and former (the label before an earlier review).
const cardCache = Object.fromEntries(Object.keys(splits).map((name) => [name, new Map()]));
const cardOf = (split, row) => ({ split, row, given: null, suggested: null, ...(split.cards?.[row] ?? cardCache[split.name].get(row)) });

function rememberCards(split, cards) {
  if (!split.cards) for (const [row, card] of Object.entries(cards)) cardCache[split.name].set(Number(row), card);
}

async function loadCards(split, rows) {
  if (rows.length) rememberCards(split, await backend.cards(split, rows));
  return rows.map((row) => cardOf(split, row));
}

// A path often is the id, or ends with it. Then the id alone is shown.
function placeOf({ row, id, path }) {
  const isFileName = id && [path, path?.replace(/\.\w+$/, "")].some((one) => one === id || one?.endsWith(`/${id}`));
  return present([`#${row}`, ...(isFileName ? [id] : [id && `id ${id}`, path])]).join(" · ");
}

// The sample's own file is the sharper picture. Where that cannot be loaded, the log's small copy stands in.
function image(card) {
  const sources = present([card.picture && backend.address(card.picture), card.preview]);
  if (!sources.length) return null;
  const node = html("img", { src: sources.shift(), alt: `Sample ${card.row}`, loading: "lazy", draggable: "false" });
  node.addEventListener("load", () => node.style.setProperty("--largest", `${Math.max(380, 5 * node.naturalHeight)}px`));
  node.addEventListener("error", () => (sources.length ? (node.src = sources.shift()) : (node.alt = "The picture's file cannot be read")));
  return node;
}

function enlarge(card, content = image(card)) {
  if (!content) return;
  replace(byId("zoom"), content, note(placeOf(card)));
  byId("zoom").showModal();
}

// A click with a modifier selects the card, and only a plain one enlarges.
function picture(card) {
  const node = image(card);
  node?.addEventListener("click", (event) => event.shiftKey || event.ctrlKey || event.metaKey || enlarge(card));
  return node;
}

function content(card) {
  const sound = card.sound && html("audio", { src: backend.address(card.sound), controls: "", preload: "none" });
  return present([picture(card), sound, card.text && html("p", { class: "text", dir: "auto" }, card.text)]);
}

// A small picture or text with its label, as it has been decided if it has.
function sample(split, row, remark = "") {
  const card = cardOf(split, row), label = decisionOn(split, row) ?? card.given, shown = picture(card);
  const drawn = kindOf(split).subject?.(card, valueOf(split, label), null);
  const name = html("b", {}, (drawn ? "" : labelText(split, label)) + remark);
  const body = drawn ?? shown ?? html("span", { dir: "auto" }, card.text ?? card.path ?? `#${row}`);
  return html("div", { class: shown ? "sample" : "sample wordy", title: placeOf(card) }, ...(shown ? [body, name] : [name, body]));
}

byId("zoom").addEventListener("click", () => byId("zoom").close());
