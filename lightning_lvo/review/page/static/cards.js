// One card: a sample, its labels, the evidence, and the buttons that decide on it.
const DONE = { mask: "masked in training", relabel: "relabeled in training" };
// Each choice gives the label that it means for a card, or undefined if the card has no such label.
const CHOICES = {
  accept: { key: "a", name: "Accept", hint: "Use the suggested label", labelOf: (card) => card.suggested ?? undefined },
  keep: { key: "k", name: "Keep", hint: "The given label is right", labelOf: (card) => card.given ?? undefined },
  drop: { key: "d", name: "Drop", hint: "Never train on this sample", labelOf: () => DROP },
};
const MOST_DIGIT_KEYS = 10, MOST_NAMED_ANNOTATORS = 12;
const unreliable = new Map(data.annotators.filter((one) => one.problem).map((one) => [String(one.id), one.problem]));

// Returns the digit that picks each class. Classes that are named by digits get their own.
function digitKeys(split) {
  if (!kindOf(split).isOneClass || split.classes.length > MOST_DIGIT_KEYS) return [];
  return split.shown.every((name) => /^\d$/.test(name)) ? split.shown : split.shown.map((_, at) => String((at + 1) % 10));
}

// Returns the name of the decision on a card: "accept", "keep", "drop" or "other"; or null if there is none.
function choiceOn(card) {
  const label = decisionOn(card.split, card.row);
  return label === null ? null : ["keep", "accept", "drop"].find((name) => isSameLabel(card.split, CHOICES[name].labelOf(card), label)) ?? "other";
}

function decisionText(card) {
  const label = decisionOn(card.split, card.row);
  return { keep: ["Kept"], drop: ["Dropped"] }[choiceOn(card)] ?? ["Changed to ", labelView(card.split, label, card.given)];
}

function tally({ split, answers }) {
  const voters = new Map();
  for (const [who, label] of answers) voters.set(label, [...(voters.get(label) ?? []), who]);
  const person = (who) => button(unreliable.has(who) ? `⚠ ${who}` : who, () => browse.show({ view: "all", annotator: who }), {
    class: unreliable.has(who) ? "link unreliable" : "link", tabindex: -1, title: unreliable.get(who) ?? "Show this annotator's samples",
  });
  const line = ([label, people]) => {
    const named = people.toSorted((a, b) => unreliable.has(b) - unreliable.has(a)).slice(0, MOST_NAMED_ANNOTATORS);
    return html("li", { style: `--share: ${(100 * people.length) / answers.length}%` },
      html("b", {}, `${people.length} × ${labelText(split, label)}`),
      html("span", { class: "people" }, ...named.map(person), named.length < people.length && `and ${people.length - named.length} more`));
  };
  return html("ul", { class: "tally", "aria-label": "Answers" }, ...[...voters].sort((a, b) => b[1].length - a[1].length).map(line));
}

function labelsOf(card) {
  const { split, given, suggested, confidence } = card;
  const fact = (name, kind, ...value) => html("div", {}, html("dt", {}, name), html("dd", { class: kind }, ...value));
  return html("dl", { class: "labels" },
    fact("Given", card.flagged ? "given suspect" : "given", labelView(split, given)),
    suggested !== null && fact(`${card.flagged ? "Suggested" : "Possible"} · ${percent(confidence, 0)}`, card.flagged ? "suggested" : "suggested unlikely", labelView(split, suggested, given)),
    card.changes?.interval && fact("90% within", "interval", card.changes.interval));
}

function metaOf(card) {
  const score = card.score !== undefined && `score ${card.score.toFixed(3)}`;
  const history = card.times && data.passes.length > 1 && `flagged in ${counted(card.times, "pass", "passes")}`;
  return html("p", { class: "meta" }, html("span", { class: "place", title: card.path }, placeOf(card)), html("span", {}, present([card.remark, score, history, DONE[card.action]]).join(" · ")));
}

// `act` gets a function from a card to its new label, and saves that. `isLarge` is for the review view.
function buildCard(card, act, isLarge = false) {
  const { split, row } = card, kind = kindOf(split), keys = digitKeys(split);
  const subject = html("div", { class: "subject" }), editor = html("div", { class: "editor" });
  const error = html("p", { class: "error", role: "alert" }), verdict = html("p", { class: "verdict" });
  const fail = (message) => replace(error, message);
  const run = (labelOf) => {
    closeEditor();
    return act(labelOf).catch((failure) => fail(`Not saved. ${failure.message}`));
  };
  // The second click of a double click may land on the next card, which the user has not seen.
  const keyed = (text, key, action, attributes) =>
    html("button", { type: "button", onclick: (event) => event.detail > 1 || action(), ...attributes }, text, isLarge && html("kbd", {}, key.toUpperCase()));
  const choice = (name, { key, name: text, hint, labelOf } = CHOICES[name]) =>
    keyed(text, key, () => run(labelOf), { "data-choice": name, title: `${hint} (${key.toUpperCase()})`, disabled: labelOf(card) === undefined ? "" : undefined });
  const buttons = html("div", { class: "choices" }, choice("accept"), choice("keep"),
    keyed("Other", "o", () => (editor.firstChild ? closeEditor() : openEditor()), { "data-choice": "other", title: "Give another label (O)" }), choice("drop"));
  const classes = isLarge && keys.length && html("div", { class: "options classes" },
    ...keys.map((key, at) => keyed(split.shown[at], key, () => run(() => split.classes[at]), { class: key === split.shown[at] ? "chip digit" : "chip" })));
  // For classes, the neighbors are those that disagree. Without a suggestion they would only sow doubt.
  const near = card.neighbors?.length && !(kind.isOneClass && card.suggested === null) && html("div", { class: "neighbors" },
    note(kind.isOneClass ? "Similar samples with another label" : "Similar samples"), ...card.neighbors.map((other) => sample(split, other)));
  const node = html("article", { class: isLarge ? "card large" : "card", tabindex: 0, "data-index": row, "aria-label": `Sample ${row}` },
    subject,
    html("div", { class: "decision" }, labelsOf(card), card.answers ? tally(card) : null, verdict, buttons, classes || null, editor, error),
    near || null,
    metaOf(card));

  function closeEditor() {
    if (node.contains(document.activeElement)) node.focus({ preventScroll: true });
    replace(editor);
    fail("");
  }

  function openEditor() {
    const decided = decisionOn(split, row), save = (value) => run(() => kind.format(value));
    let read = null;
    const fields = kind.editor(card, valueOf(split, isLabel(decided) ? decided : card.given), { save, fail, onSubmit: (reader) => (read = reader) });
    const onsubmit = (event) => {
      event.preventDefault();
      try {
        if (read) save(read());
      } catch ({ message }) {
        fail(`${message[0].toUpperCase()}${message.slice(1)}.`);
      }
    };
    const actions = html("div", { class: "actions" }, read && html("button", { class: "primary" }, "Save"), button("Cancel", closeEditor));
    replace(editor, html("form", { onsubmit }, fields, actions));
    (editor.querySelector("input") ?? editor.querySelector("button")).focus();
  }

  let painted;
  function paint() {
    const label = decisionOn(split, row), chosen = choiceOn(card);
    if (label === painted) return;
    const other = label === null ? card.suggested : label;
    const drawn = kind.subject?.(card, valueOf(split, card.given), valueOf(split, other));
    if (drawn || painted === undefined) replace(subject, ...(drawn ? [drawn] : content(card)));
    if (isLarge && !subject.firstChild) subject.append(note(`The log has no picture or text for this sample. In your data it is ${placeOf(card)}. To see more here, give review your --table, or train with a higher max_previews.`));
    painted = label;
    node.dataset.decision = chosen ?? "";
    node.classList.toggle("decided", chosen !== null);
    for (const one of buttons.children) one.setAttribute("aria-pressed", one.dataset.choice === chosen);
    const clear = () => button("Clear", (event) => event.detail > 1 || run(() => null), { class: "link", title: "Take this decision back (Backspace)" });
    replace(verdict, ...(chosen ? [html("span", {}, ...decisionText(card)), clear()] : []));
  }

  // Returns the function that a key press means for this card, which gives a card's new label; or undefined.
  function meaningOf(key) {
    if (keys.includes(key)) return () => split.classes[keys.indexOf(key)];
    return key === "backspace" ? () => null : Object.values(CHOICES).find((one) => one.key === key)?.labelOf;
  }

  // Handles the keys that decide nothing, and returns whether this was one.
  function handles(key) {
    const sound = subject.querySelector("audio");
    if (key === "o") openEditor();
    else if (key === "e") enlarge(card, subject.querySelector("img") && subject.firstChild.cloneNode(true));
    else if (key === "p" && sound) sound.paused ? sound.play() : sound.pause();
    else return false;
    return true;
  }

  // While the editor is open its keys are its own, so that typing a name never decides anything.
  node.addEventListener("keydown", (event) => {
    if (!editor.firstChild) return;
    if (event.key === "Escape") closeEditor();
    if (event.key === "Escape" || editor.contains(event.target)) event.stopPropagation();
  });
  paint();
  return Object.assign(node, { card, paint, run, fail, meaningOf, handles });
}
