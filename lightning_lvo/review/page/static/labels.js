// What the page asks about a kind of label. Each task has one file, kinds/<its name>.js, which defines `makeKind(split)`.
//
// Everywhere else a label is a cell: the string that a corrections file holds for it. A kind parses it into a value of
// its own choice. `split.classes` has the cell of each class or tag, `split.names` their names or null, and `split.task`
// what the task's `to_stored` returned. A `card` is described in cards.js. `makeKind` returns:
//
//   parse(cell)          The value, or DROP. It reads whatever `apply` reads, and throws an Error for anything else.
//   format(value)        The one cell for that value.
//   text(value)          The value in words.
//   editor(card, value, form)
//                        An element that edits `value`, which is null for an unlabeled sample. It calls
//                        form.save(value) or form.fail(message) at once, or gives form.onSubmit(read) a function that
//                        returns the value when the user presses Save. Escape closes it, and nothing is saved.
// and, where they apply:
//
//   view(value, given)   An element in place of the words, in which what differs from `given` may be marked.
//   subject(card, given, other)
//                        An element in place of the picture or text, with the label drawn on it. `other` is the
//                        decision, or else the suggestion. Either may be null.
//   classesOf(value)     The positions in `split.classes` that the value holds, for the filters.
//   requireFit(value, given)  Throws an Error if the value cannot stand in place of the given one.
//   isOneClass           True if a value is a position in `split.classes`, which a digit key can then pick.
//   keepsUndecided       True if `apply` never leaves a sample out for a flag that nobody has decided on.
//   chart()              A figure for the overview, from `data.matrix`.
const splits = data.splits;
for (const [name, split] of Object.entries(splits)) Object.assign(split, { name, shown: split.names ?? split.classes });
// The split under review is the training set, unless the page was made from an audit's own folder.
const mainSplit = Object.values(splits)[0];

const kindOf = (split) => (split.kind ??= makeKind(split));
const isLabel = (label) => typeof label === "string";
const valueOf = (split, label) => (isLabel(label) ? kindOf(split).parse(label) : null);

// Two cells may spell one label, as 12 and 12.0 do.
function isSameLabel(split, one, other) {
  const spelled = (label) => kindOf(split).format(valueOf(split, label));
  return one === other || (isLabel(one) && isLabel(other) && spelled(one) === spelled(other));
}

function labelText(split, label) {
  return isLabel(label) ? kindOf(split).text(valueOf(split, label)) : label === DROP ? "dropped" : "no label";
}

function labelView(split, label, given = null) {
  const { view } = kindOf(split);
  return view && isLabel(label) ? view(valueOf(split, label), valueOf(split, given)) : labelText(split, label);
}

// Returns a function from one part of a cell to the position of its tag.
function tagLookup(split) {
  const lookup = classLookup(split);
  return (part) => {
    if (lookup(part) === DROP) throw new Error(`"${part}" is no tag`);
    return lookup(part);
  };
}

const isDrop = (cell) => cell.trim().toLowerCase() === "drop";
