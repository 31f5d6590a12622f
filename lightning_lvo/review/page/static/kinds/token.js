// One tag for each token of a sequence. A value is the list of the tags' positions, with null for a token without one.
function makeKind(split) {
  const NO_TAG = "_", lookup = tagLookup(split);
  const blanks = [NO_TAG, "-100", String(split.task.ignore_index), "None"].filter((part) => !split.classes.includes(part));
  const isOutside = (tag) => tag === null || split.shown[tag] === "O";

  // Returns one word for each tag, or null if the text does not have as many.
  function wordsOf(card, tags) {
    const words = card.text?.split(" ");
    return words?.length === tags.length ? words : null;
  }

  function subject(card, given, other) {
    if (!given) return null;
    const words = wordsOf(card, given), tag = (text) => html("small", {}, text);
    const token = (one, at) => {
      const word = words?.[at] ?? `#${at}`;
      if (other && other[at] !== one) return html("mark", { class: "token" }, word, tag(`${split.shown[one]} → ${split.shown[other[at]]}`));
      return isOutside(one) ? word : html("span", { class: "token" }, word, tag(split.shown[one]));
    };
    const sentence = html("p", { class: "text sentence" }, ...given.flatMap((one, at) => [token(one, at), " "]));
    return html("div", {}, !words && card.text && html("p", { class: "text" }, card.text), sentence);
  }

  // The sentence shows every tag, so this only says how many there are, or what changes.
  function view(tags, given) {
    if (!given) return counted(tags.filter((tag) => !isOutside(tag)).length, "tagged token");
    const changes = tags.flatMap((tag, at) => (tag === given[at] ? [] : [`${split.shown[given[at]]} → ${split.shown[tag]}`]));
    return changes.length > 3 ? counted(changes.length, "other tag") : changes.join(", ") || "the same tags";
  }

  function editor(card, value, { fail, onSubmit }) {
    if (!value) return note("This sequence has no tags to correct.");
    const tags = [...value], words = wordsOf(card, tags), suggested = valueOf(split, card.suggested);
    const editable = [...tags.keys()].filter((at) => tags[at] !== null), tokens = html("div", { class: "options tokens" });
    let current = editable.find((at) => suggested && suggested[at] !== tags[at]) ?? editable[0];
    const pick = (tag) => {
      tags[current] = tag;
      draw();
    };
    const list = picker(split.shown, { pick, isChosen: (tag) => tag === tags[current], fail, placeholder: "Find a tag; ← and → choose the token" });

    function select(at) {
      current = at ?? current;
      draw();
      list.draw();
      list.field.focus();
    }

    function draw() {
      const token = (at) => html("button", { type: "button", class: "chip", tabindex: -1, "aria-current": at === current, onclick: () => select(at) },
        words?.[at] ?? `#${at}`, html(tags[at] === value[at] ? "small" : "ins", {}, split.shown[tags[at]]));
      replace(tokens, ...editable.map(token));
    }

    list.field.addEventListener("keydown", ({ key }) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
      if (step && !list.field.value) select(editable[editable.indexOf(current) + step]);
    });
    onSubmit(() => {
      list.requireEmpty();
      return tags;
    });
    draw();
    return html("div", { class: "picker" }, tokens, list.node);
  }

  function requireFit(tags, given) {
    if (tags.length !== given?.length || tags.some((tag, at) => (tag === null) !== (given[at] === null))) {
      throw new Error(`the label must have one tag for each of the sequence's ${counted(given?.length ?? 0, "token")}`);
    }
  }

  return {
    parse: (cell) => (isDrop(cell) ? DROP : splitCell(cell, ";|, ").map((part) => (blanks.includes(part) ? null : lookup(part)))),
    format: (tags) => joinCell(tags.map((tag) => split.classes[tag] ?? NO_TAG)),
    text: (tags) => tags.map((tag) => split.shown[tag] ?? NO_TAG).join(" "),
    classesOf: (tags) => [...new Set(tags)].filter((tag) => tag !== null),
    chart: () => matrixChart(split.shown),
    subject,
    view,
    editor,
    requireFit,
  };
}
