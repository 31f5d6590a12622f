// Decides on the objects of one picture, each by itself. A new box can be drawn, moved and resized.

// Returns a line for each given object and each proposal. `from` is its given tag, and `to` its tag in `value`.
function objectLines(card, given, value) {
  const changes = objectChanges(given, value), details = card.details ?? [];
  const own = given.objects.map(({ tag, place }, position) => {
    const detail = details.find((one) => !one.place && one.position === position), change = changes.find((one) => one.position === position);
    return { place, from: tag, to: change ? change.to : tag, detail, isListed: Boolean(change) || detail?.score >= LEAST_SCORE_TO_LIST };
  });
  const added = changes.filter(({ from }) => from === undefined).map((one) => ({ ...one, detail: details.find((it) => it.place?.join() === placeKey(one)) }));
  // A proposal that was accepted and then adjusted has its center inside the added box.
  const isTaken = ({ place: [left, top, right, bottom] }) =>
    added.some(({ place: [a, b, c, d] }) => 2 * a <= left + right && left + right <= 2 * c && 2 * b <= top + bottom && top + bottom <= 2 * d);
  const proposed = details.filter((one) => one.place && !isTaken(one)).map((detail) => ({ place: detail.place, detail }));
  return [...own, ...[...added, ...proposed].map((line) => ({ ...line, place: [...line.place], isListed: true }))];
}

function objectEditor(card, value, { onSubmit }, { shape, drawn, toneOf, nameOf }) {
  const { split } = card, given = valueOf(split, card.given), [width, height] = given.size;
  const lines = objectLines(card, given, value), scoreOf = (line) => line.detail?.score ?? 1;
  const canvas = canvasOf(card, given.size, null), layer = canvas.appendChild(svg("g", {})), list = html("ul", { class: "object-lines" });
  const isNew = (line) => line.from === undefined, isMovable = (line) => shape.canDraw && isNew(line);
  const shapeOf = (line, attributes) => drawn(line.place, line.to !== line.from ? toneOf(line) : isNew(line) ? "possible" : "given", nameOf(line.to ?? line.from ?? line.detail?.suggested), attributes);
  const clamp = (number, axis) => Math.round(100 * Math.max(0, Math.min(number, given.size[axis % 2]))) / 100;
  const byClass = Map.groupBy(given.objects.filter(({ tag }) => tag !== null), ({ tag }) => tag);
  // A drawn box gets the class that was chosen last, and at first the picture's commonest.
  let current = null, lastTag = [...byClass].sort((a, b) => b[1].length - a[1].length)[0]?.[0] ?? 0;

  function pointOf({ clientX, clientY }) {
    const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(canvas.getScreenCTM().inverse());
    return [x, y];
  }

  // Moves the `sides` of a line's box with the pointer. Moving a proposal accepts it.
  function drag(event, line, sides) {
    event.stopPropagation();
    const start = pointOf(event), before = [...line.place];
    current = line;
    canvas.setPointerCapture(event.pointerId);
    canvas.onpointermove = (move) => {
      const [a, b, c, d] = before.map((corner, side) => (sides.includes(side) ? clamp(corner + pointOf(move)[side % 2] - start[side % 2], side) : corner));
      line.place = [Math.min(a, c), Math.min(b, d), Math.max(a, c), Math.max(b, d)];
      line.to ??= line.detail?.suggested ?? lastTag;
      drawShapes();
    };
    canvas.onpointerup = canvas.onpointercancel = () => {
      canvas.onpointermove = canvas.onpointerup = canvas.onpointercancel = null;
      const [left, top, right, bottom] = line.place;
      if (Math.min(right - left, bottom - top) < Math.max(width, height) / 200) {
        if (line.detail || before[2] > before[0]) line.place = before;
        else lines.splice(lines.indexOf(line), 1);
      }
      select(line);
    };
  }

  function drawShapes() {
    const area = ({ place: [left, top, right, bottom] }) => (right - left) * (bottom - top);
    const onpointerdown = (line) => (event) => {
      if (isMovable(line)) return drag(event, line, [0, 1, 2, 3]);
      if (shape.canDraw) return; // A drag that starts on a given box draws a new one, and a click selects it.
      select(line);
    };
    const shapes = lines.filter(({ from }) => from !== null).sort((a, b) => area(b) - area(a))
      .map((line) => shapeOf(line, { "aria-current": line === current, onpointerdown: onpointerdown(line) }));
    const handles = current && isMovable(current) ? [[0, 1], [2, 1], [0, 3], [2, 3]] : [];
    replace(layer, ...shapes, ...handles.map((sides) => svg("circle", {
      class: "handle", cx: current.place[sides[0]], cy: current.place[sides[1]], r: Math.max(width, height) / 90, onpointerdown: (event) => drag(event, current, sides),
    })));
  }

  function lineOf(line) {
    const { detail } = line, set = (tag) => {
      line.to = tag;
      lastTag = tag ?? lastTag;
      select(line);
    };
    const wordsFor = (tag) => (tag === line.from ? (isNew(line) ? "Do not add" : `Keep ${nameOf(tag)}`) : tag === undefined ? "Remove" : `${isNew(line) ? "Add" : "Change to"} ${nameOf(tag)}`);
    const suggested = detail && detail.suggested >= 0 ? detail.suggested : undefined;
    const quick = [line.from, ...(detail && (suggested !== undefined || shape.canDraw) ? [suggested] : [])];
    const others = [...split.classes.keys(), ...(shape.canDraw ? [undefined] : [])].filter((tag) => !quick.includes(tag));
    const menu = html("select", { "aria-label": "Another choice", onchange: ({ target }) => set(others[target.selectedIndex - 1]) },
      html("option", { disabled: "", selected: "" }, "Other…"), ...others.map((tag) => html("option", { selected: tag === line.to ? "" : undefined }, wordsFor(tag))));
    const corner = (name, side) => html("input", {
      type: "number", step: "any", value: line.place[side], "aria-label": name, title: name, required: "",
      onchange: ({ target }) => {
        line.place[side] = clamp(target.valueAsNumber || 0, side);
        drawShapes();
      },
    });
    return html("li", { "aria-current": line === current },
      canvasOf(card, given.size, line.place, shapeOf(line)),
      html("div", { class: "options" }, ...quick.map((tag) => button(wordsFor(tag), () => set(tag), { class: "chip", "aria-pressed": tag === line.to })), others.length > 0 && menu,
        detail && html("small", {}, `score ${detail.score.toFixed(2)}`),
        isMovable(line) && line.to !== undefined && html("span", { class: "corners" }, ...["Left", "Top", "Right", "Bottom"].map(corner))));
  }

  function select(line) {
    current = line && Object.assign(line, { isListed: true });
    drawShapes();
    replace(list, ...lines.filter(({ isListed }) => isListed).sort((a, b) => scoreOf(b) - scoreOf(a)).map(lineOf));
    const item = list.querySelector("[aria-current=true]");
    if (item) list.scrollTop = Math.min(Math.max(list.scrollTop, item.offsetTop + item.offsetHeight - list.clientHeight), item.offsetTop);
    item?.querySelector("[aria-pressed=true], select").focus({ preventScroll: true });
  }

  if (shape.canDraw) {
    canvas.addEventListener("pointerdown", (event) => {
      const [x, y] = pointOf(event).map(clamp), line = { place: [x, y, x, y], isListed: true };
      const holds = ({ from, place: [left, top, right, bottom] }) => from !== null && left <= x && x <= right && top <= y && y <= bottom;
      const clicked = lines.filter(holds).sort((a, b) => a.place[2] - a.place[0] - (b.place[2] - b.place[0]))[0];
      lines.push(line);
      drag(event, line, [2, 3]);
      canvas.addEventListener("pointerup", () => lines.includes(line) || select(clicked), { once: true });
    });
  }
  onSubmit(() => {
    const objects = lines.filter(({ to }) => to !== undefined).map(({ to, place }) => ({ tag: to, place }));
    if (objects.some(({ place }) => !shape.isPlace(place))) throw new Error("a box must end to the right of and below its start");
    return { size: given.size, objects };
  });
  list.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !event.target.matches("[aria-pressed=true], select")) return;
    event.preventDefault();
    event.target.form.requestSubmit();
  });
  select(null);
  const hint = shape.canDraw ? "Click a box to decide on it. Drag to draw a new box, or to move a proposed one or its corners." : "Click a region to give it another class.";
  return html("div", { class: `object-editor ${split.task.name}` }, canvas, html("div", {}, note(hint), list));
}
