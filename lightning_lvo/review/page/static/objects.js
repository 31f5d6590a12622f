// What boxes and masks share on the page. kinds/detection.js and kinds/segmentation.js give `objectKind` their shape.
//
// A value is { size, objects }. An object is { tag, place }: its position in `split.classes`, or null if it is not judged,
// and its corners in pixels, which for a region are followed by its outline. An object is known by its place.
// `card.details` lists the scored objects and the proposals, as `ObjectTask.card_details` returns them.
const MOST_CLOSE_UPS = 6, LEAST_SCORE_TO_LIST = 0.1;
const placeKey = ({ place }) => place.join();

// Returns what differs between two values, as { place, from, to, position }. `from` or `to` is undefined for no object.
function objectChanges(given, other) {
  const rest = [...other.objects];
  const take = (isIt) => rest.splice(rest.findIndex(isIt) >>> 0, 1)[0];
  const changed = [...given.objects.entries()].filter(([, one]) => !take((it) => placeKey(it) === placeKey(one) && it.tag === one.tag));
  const changes = changed.map(([position, one]) => ({ position, place: one.place, from: one.tag, to: take((it) => placeKey(it) === placeKey(one))?.tag }));
  return [...changes, ...rest.map(({ place, tag }) => ({ place, to: tag }))];
}

// Returns the picture, or the part of it around `focus`, as an SVG in which the label's pixels are the coordinates.
function canvasOf(card, [width, height], focus, ...shapes) {
  let view = [0, 0, width, height];
  if (focus) {
    const [left, top, right, bottom] = focus, longest = Math.max(width, height);
    const side = Math.min(longest, Math.max(1.8 * (right - left), 1.8 * (bottom - top), longest / 10));
    const start = (middle, length) => (side > length ? (length - side) / 2 : Math.max(0, Math.min(middle - side / 2, length - side)));
    view = [start((left + right) / 2, width), start((top + bottom) / 2, height), side, side];
  }
  // A training set may crop or pad its files, so its labels are sure to fit only the picture that the run has stored.
  const file = card.picture && backend.address(card.picture);
  const sources = present(card.split.hasLabelFiles ? [file, card.preview] : [card.preview, file]);
  const onerror = ({ target }) => sources.length && target.setAttribute("href", sources.shift());
  const photo = svg("image", { href: sources.shift(), width, height, preserveAspectRatio: "none", onerror });
  return svg("svg", { class: "canvas", viewBox: view.join(" "), role: "img", "aria-label": `Sample ${card.row}` }, photo, ...shapes);
}

// `shape` has the `noun` for one object, `draw(place, attributes)`, `isPlace(parts)`, and whether a reviewer `canDraw` one.
function objectKind(split, shape) {
  const lookup = tagLookup(split), nameOf = (tag) => split.shown[tag] ?? "not judged";
  const toneOf = ({ from, to }) => (from === undefined ? "added" : to === undefined ? "removed" : "relabeled");
  const drawn = (place, tone, title, attributes = {}) => fill(shape.draw(place, { class: `object ${tone}`, ...attributes }), {}, [svg("title", {}, title)]);
  const detailOf = (card, { position, place }) => card.details?.find((one) => (one.place ? one.place.join() === place.join() : one.position === position));

  function parse(cell) {
    if (isDrop(cell)) return DROP;
    let read;
    try {
      read = JSON.parse(cell);
    } catch {}
    if (read?.size?.length !== 2 || !Array.isArray(read.objects) || !read.objects.every((one) => Array.isArray(one) && shape.isPlace(one.slice(1)))) {
      throw new Error('the label must be JSON with a "size" and a list of "objects", as exported');
    }
    return { size: read.size, objects: read.objects.map(([tag, ...place]) => ({ tag: tag === null ? null : lookup(String(tag)), place })) };
  }

  function inWords(card, change) {
    if (change.from === undefined) return `missing ${nameOf(change.to)}`;
    if (change.to !== undefined) return `${nameOf(change.from)} → ${nameOf(change.to)}`;
    return `remove ${nameOf(change.from)}${{ "-1": ": nothing there", "-2": ": drawn twice" }[card && detailOf(card, change)?.suggested] ?? ""}`;
  }

  function similarTo(detail) {
    const examples = (detail?.similar ?? []).map(([row, position]) => {
      const other = cardOf(split, row), value = valueOf(split, other.given), one = value?.objects[position];
      return one && html("div", {}, canvasOf(other, value.size, one.place, drawn(one.place, "given", nameOf(one.tag))), nameOf(one.tag));
    });
    return present(examples).length > 0 && html("div", { class: "similar" }, note("Similar objects"), ...examples);
  }

  function closeUp(card, size, change) {
    const detail = detailOf(card, change), words = inWords(card, change);
    // A training run judges a large region in parts, and `share` is low where few of them agree with the suggestion.
    const isInPart = !shape.canDraw && !split.hasLabelFiles && change.to === detail?.suggested && !detail.place && detail.share < 0.5;
    return html("li", {},
      html("div", { class: "close-up" }, canvasOf(card, size, change.place, drawn(change.place, toneOf(change), words)),
        html("b", { class: toneOf(change) }, words), detail && html("small", {}, `score ${detail.score.toFixed(2)}`)),
      isInPart && note(`Only a part of this region may be ${nameOf(change.to)}, and Accept changes all of it. If so, drop the picture.`),
      similarTo(detail));
  }

  function subject(card, given, other) {
    if (!given) return null;
    const changes = other ? objectChanges(given, other) : [];
    const faint = (card.details ?? []).filter((one) => one.place && !changes.some((change) => placeKey(change) === placeKey(one)));
    const whole = () => canvasOf(card, given.size, null,
      ...given.objects.map(({ tag, place }) => drawn(place, "given", nameOf(tag), { style: `--hue: ${137 * tag}` })),
      ...faint.map((one) => drawn(one.place, "possible", `possibly a missing ${nameOf(one.suggested)}`)),
      ...changes.map((change) => drawn(change.place, toneOf(change), inWords(card, change))));
    const counts = [...Map.groupBy(given.objects, ({ tag }) => tag)].map(([tag, some]) => html("span", { style: `--hue: ${137 * tag}` }, `${nameOf(tag)} ${some.length}`));
    const scoreOf = (change) => detailOf(card, change)?.score ?? 1;
    const closeUps = changes.toSorted((a, b) => scoreOf(b) - scoreOf(a)).slice(0, MOST_CLOSE_UPS).map((change) => closeUp(card, given.size, change));
    const more = present([changes.length > MOST_CLOSE_UPS && counted(changes.length - MOST_CLOSE_UPS, "more change"), faint.length > 0 && `${counted(faint.length, "possible object")} (dotted)`]);
    const picture = fill(whole(), { onclick: (event) => event.shiftKey || event.ctrlKey || event.metaKey || enlarge(card, whole()) }, []);
    return html("div", { class: `objects ${split.task.name}` }, picture, html("p", { class: "legend" }, ...counts), html("ul", { class: "close-ups" }, ...closeUps),
      more.length > 0 && note(`${more.join(" and ")}. Other decides on each object by itself.`));
  }

  function view(value, given) {
    const changes = given && objectChanges(given, value);
    if (!changes) return counted(value.objects.length, ...shape.noun);
    return changes.length > 2 ? `${counted(value.objects.length, ...shape.noun)} (${counted(changes.length, "change")})` : changes.map((change) => inWords(null, change)).join(", ") || "no change";
  }

  function requireFit(value, given) {
    if (value.size.join() !== given?.size.join()) throw new Error("the label is for a picture of another size");
    const changes = objectChanges(given, value);
    if (changes.some(({ to }) => to === null)) throw new Error(`a ${shape.noun[0]} has no class`);
    if (!shape.canDraw && changes.some(({ to }) => to === undefined)) throw new Error("the label must keep every region of the mask");
  }

  return {
    parse,
    format: ({ size, objects }) => JSON.stringify({ size, objects: objects.map(({ tag, place }) => [split.classes[tag] ?? null, ...place]) }),
    text: (value) => view(value, null),
    classesOf: ({ objects }) => [...new Set(objects.map(({ tag }) => tag))].filter((tag) => tag !== null),
    chart: () => matrixChart(split.shown),
    editor: (card, value, form) => objectEditor(card, value, form, { shape, drawn, toneOf, nameOf }),
    keepsUndecided: true,
    subject,
    view,
    requireFit,
  };
}
