// A list of classes or tags to pick from, under a field that narrows it. Nothing but a listed name can be picked.
const MOST_OPTIONS = 60;

// `pick` gets a position in `names`, and `isChosen` says which are marked. Enter in the empty field is left to the form.
function picker(names, { pick, isChosen, fail, placeholder }) {
  const field = html("input", { type: "text", placeholder, "aria-label": placeholder, autocomplete: "off", spellcheck: "false" });
  const options = html("div", { class: "options" }), spellings = names.map(folded);

  function matches() {
    const typed = folded(field.value);
    const rank = (at) => (!typed ? Number(names.length > MOST_OPTIONS && !isChosen(at))
      : names[at] === field.value.trim() ? 0 : spellings[at] === typed ? 1 : spellings[at].startsWith(typed) ? 2 : 3);
    return [...names.keys()].filter((at) => spellings[at].includes(typed)).sort((a, b) => rank(a) - rank(b));
  }

  function choose(at) {
    field.value = "";
    field.focus({ preventScroll: true });
    fail("");
    pick(at);
    draw();
  }

  function draw() {
    const found = matches(), isFirst = (rank) => !rank && field.value.trim();
    const option = (at, rank) => button(names[at], (event) => event.detail > 1 || choose(at), { class: isFirst(rank) ? "chip first" : "chip", "aria-pressed": isChosen(at) });
    const more = found.length > MOST_OPTIONS && note(`Type to find the other ${count(found.length - MOST_OPTIONS)}.`);
    replace(options, ...found.slice(0, MOST_OPTIONS).map(option), more);
  }

  field.addEventListener("input", () => {
    fail("");
    draw();
  });
  field.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.isComposing || !field.value.trim()) return;
    event.preventDefault();
    if (matches().length) choose(matches()[0]);
    else fail(`There is no "${field.value.trim()}". Pick a name from the list.`);
  });
  draw();
  // A form must not be saved while a name is typed but not picked: the user would think that it was.
  const requireEmpty = () => {
    if (field.value.trim()) throw new Error(`"${field.value.trim()}" is not picked yet. Pick a name from the list, or clear the field`);
  };
  return { node: html("div", { class: "picker" }, field, options), field, draw, requireEmpty };
}
