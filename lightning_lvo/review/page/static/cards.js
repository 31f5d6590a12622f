// One card: a sample of `list`, which is one of `VIEWS`, and the decision on it.
const DONE = { flag: "flagged only", mask: "masked", relabel: "relabeled" };
// Each list knows its `split`, which is `data` or one of its audits, and the `prefix` of its keys among the choices.
const VIEWS = {
  flags: { ...data.flags, title: "Flags", split: data, prefix: "" },
  ...Object.fromEntries(data.audits.map((audit) => [
    audit.split, { ...audit.flags, title: `Flags in the ${audit.split} set`, split: audit, prefix: `${audit.split}:` },
  ])),
  outliers: { ...data.outliers, title: "Outliers", split: data, prefix: "", note: "Far from every class" },
  unflagged: { ...data.unflagged, title: "Unflagged examples", split: data, prefix: "", note: "Not flagged" },
};
let list = VIEWS.flags;

const rankOf = (card) => Number(card.dataset.rank);
const keyAt = (rank) => list.prefix + list.index[rank];
const choiceOf = (rank) => choices[keyAt(rank)];

// The class that a kind of decision means for a sample; undefined if it has no such class.
function codeFor(rank, kind) {
  const code = { accept: list.suggested?.[rank], keep: list.given[rank] }[kind];
  return kind === "drop" ? DROP : code >= 0 ? code : undefined;
}

function listClasses(select) {
  if (select.length > list.split.names.length) return;
  const chosen = select.value;
  select.replaceChildren(new Option("Other", ""), ...list.split.names.map((name, code) => new Option(name, code)));
  select.value = chosen;
}

function evidence(rank) {
  if (!list.neighbors) return [html("p", { class: "meta" }, list.note)];
  const near = list.neighbors[rank].flatMap((row, at) => (row < 0 ? [] : [sample(list.split, row, list.neighborLabels[rank][at])]));
  const heading = near.length ? (hasEntries ? "Nearest samples" : "Neighbors with another label") : "Contradicted by samples beyond its nearest neighbors";
  const times = list.times[rank];
  return [
    html("div", { class: "neighbors" }, html("p", {}, heading), ...near),
    html("p", { class: "meta" }, `Flagged in ${times} ${times === 1 ? "pass" : "passes"}, ${DONE[list.action[rank]]}`),
  ];
}

function buttons(rank) {
  const button = (kind, name, title) => (codeFor(rank, kind) === undefined ? null : html("button", { "data-choice": kind, title }, name));
  const other = hasEntries
    ? labelField(nameOf(list.split, list.given[rank]))
    : html("select", { "aria-label": "Pick another label" }, new Option("Other", ""));
  if (!hasEntries && list.split.names.length <= 100) listClasses(other); // A longer list is filled when it is first used.
  return html("div", { class: "choices" },
    button("accept", "Accept", "Use the suggested label (A)"),
    button("keep", "Keep", "Keep the given label (K)"),
    other,
    button("drop", "Drop", "Never train on this sample (D)"));
}

function buildCard(rank) {
  const row = list.index[rank], text = list.split.previews[row]?.text;
  const fact = (name, value, kind = "") => [html("dt", {}, name), html("dd", { class: kind }, hasEntries ? value.replace(/;(?! )/g, "; ") : value)];
  const given = nameOf(list.split, list.given[rank]);
  const sentence = text && list.suggested && data.task === "token" ? markedSentence(text, given, nameOf(list.split, list.suggested[rank])) : null;
  const changes = Object.entries(list.changes ?? {}).filter(([, cells]) => cells[rank]);
  const labels = [
    ...fact("Given", given, "given"),
    ...(list.suggested ? fact("Suggested", nameOf(list.split, list.suggested[rank]), "suggested") : []),
    ...changes.flatMap(([heading, cells]) => fact(HEADINGS[heading], cells[rank])),
  ];
  const answers = list.split.answers[row]?.map(([who, code]) => `${list.split.annotatorIds[who]}: ${list.split.names[code]}`);
  const facts = html("dl", { class: "facts" },
    ...(sentence ? [] : labels),
    ...(answers ? fact("Answers", answers.join(", "), "answers") : []),
    ...(list.suggested ? fact("Confidence", percent(list.confidence[rank]), "confidence") : []),
    ...fact("Score", list.score[rank].toFixed(3)),
    ...(list.split.hasIds ? fact("Id", list.split.ids[row]) : fact("Index", String(row))));
  const card = html("article", { class: "card", tabindex: 0, "data-rank": rank, "data-index": row, "aria-label": `Sample ${row}` },
    text ? html("p", { class: "text" }, ...(sentence ?? [text])) : null,
    html("div", { class: "subject" }, picture(list.split, row), facts),
    list.split.paths[row] ? html("p", { class: "path" }, list.split.paths[row]) : null,
    ...evidence(rank),
    buttons(rank));
  paint(card);
  return card;
}

function paint(card) {
  const rank = rankOf(card), choice = choiceOf(rank), select = card.querySelector("select, input");
  let isOther = choice !== undefined;
  for (const button of card.querySelectorAll("button")) {
    const pressed = choice === codeFor(rank, button.dataset.choice);
    button.setAttribute("aria-pressed", pressed);
    isOther &&= !pressed;
  }
  if (isOther && !hasEntries) listClasses(select);
  select.value = isOther && choice !== DROP ? choice : "";
  select.classList.toggle("chosen", isOther);
  card.classList.toggle("selected", selected.has(rank));
  card.classList.toggle("decided", choice !== undefined);
}
