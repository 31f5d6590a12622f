// Any number of tags for each sample. A value is the sorted list of the tags' positions. A tag at position t that is
// neither known to be present nor absent is listed as ~t, and is written with a question mark in front.
function makeKind(split) {
  const NO_TAGS = "(none)", lookup = tagLookup(split);
  const sorted = (tags) => [...new Set(tags)].sort((a, b) => a - b);
  const spelled = (names, at) => (at < 0 ? `?${names[~at]}` : names[at]);
  const readTag = (part) => (part.startsWith("?") && ![split.classes, split.shown].some((names) => names.includes(part)) ? ~lookup(part.slice(1)) : lookup(part));

  function parse(cell) {
    if (isDrop(cell)) return DROP;
    if (!cell.trim()) throw new Error(`the label is empty; a sample without tags has "${NO_TAGS}"`);
    if (cell.trim().toLowerCase() === NO_TAGS) return [];
    const parts = splitCell(cell), isRow = parts.length === split.classes.length && parts.length > 2;
    const isMultiHot = split.task.is_multi_hot && isRow && /^\s*\[\s*[01](\.0)?(\s*,\s*[01](\.0)?)*\s*\]\s*$/.test(cell);
    return isMultiHot ? [...parts.keys()].filter((at) => parts[at] === "1") : sorted(parts.map(readTag));
  }

  function view(tags, given) {
    const tag = (at) => html(!tags.includes(at) ? "del" : given && !given.includes(at) ? "ins" : "span", { class: at < 0 ? "tag unknown" : "tag" }, spelled(split.shown, at));
    return html("span", { class: "tags" }, ...sorted([...tags, ...(given ?? []).filter((at) => at >= 0)]).map(tag), !tags.length && "no tags");
  }

  function editor(card, value, { fail, onSubmit }) {
    const chosen = new Set(value ?? []);
    const pick = (at) => chosen.delete(at) || chosen.add(at);
    const tags = picker(split.shown, { pick, isChosen: (at) => chosen.has(at), fail, placeholder: "Find a tag to add or remove" });
    onSubmit(() => {
      tags.requireEmpty();
      return sorted(chosen).filter((at) => at >= 0 || !chosen.has(~at));
    });
    return tags.node;
  }

  function chart() {
    const rates = new Map();
    for (const [tag, column, share] of data.matrix) rates.set(tag, Object.assign(rates.get(tag) ?? [0, 0], { [column]: share }));
    const lines = [...rates].map(([tag, shares]) => [split.shown[tag], ...shares.map((share) => percent(share))]);
    return figure("matrix", "How often each tag is wrong", "", table(["Tag", "Missed where true", "Added where not"], lines));
  }

  return {
    parse,
    format: (tags) => joinCell(tags.map((at) => spelled(split.classes, at))) || NO_TAGS,
    text: (tags) => tags.map((at) => spelled(split.shown, at)).join(", ") || "no tags",
    classesOf: (tags) => tags.filter((at) => at >= 0),
    view,
    editor,
    chart,
  };
}
