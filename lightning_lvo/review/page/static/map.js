// The map: neighbors lie close together. Dragging over it limits the gallery to a region.
const MAP_WIDTH = 1200, MAP_HEIGHT = 700, MAP_MARGIN = 14, MOST_IN_LEGEND = 30;
const colorOf = (code) => `hsl(${(code * 137.5 + 210) % 360} 70% ${[48, 62, 38][Math.floor(code / 5) % 3]}%)`;
const onCanvas = (place, side) => MAP_MARGIN + (place / 1000) * (side - 2 * MAP_MARGIN);

function drawMap(canvas, box) {
  const pen = canvas.getContext("2d"), { index, given, x, y } = data.map, flagged = new Set(data.flags.index);
  const radius = index.length > 8000 ? 1.8 : index.length > 1000 ? 2.8 : 5;
  pen.clearRect(0, 0, MAP_WIDTH, MAP_HEIGHT);
  pen.strokeStyle = getComputedStyle(canvas).color;
  pen.lineWidth = radius / 4;
  index.forEach((row, at) => {
    pen.beginPath();
    pen.arc(onCanvas(x[at], MAP_WIDTH), onCanvas(y[at], MAP_HEIGHT), radius, 0, 2 * Math.PI);
    pen.fillStyle = colorOf(hasEntries ? Number(flagged.has(row)) : given[at]);
    pen.fill();
    if (flagged.has(row)) pen.stroke();
  });
  pen.lineWidth = 2;
  if (box) pen.strokeRect(box[0], box[1], box[2] - box[0], box[3] - box[1]);
}

function selectRegion(box) {
  const { index, x, y } = data.map, between = (value, a, b) => value >= Math.min(a, b) && value <= Math.max(a, b);
  const isInside = (_, at) => between(onCanvas(x[at], MAP_WIDTH), box[0], box[2]) && between(onCanvas(y[at], MAP_HEIGHT), box[1], box[3]);
  region = box ? new Set(index.filter(isInside)) : null;
  byId("region").hidden = !region;
  applyFilters();
}

function mapSection() {
  const canvas = html("canvas", { id: "map-canvas", width: MAP_WIDTH, height: MAP_HEIGHT, role: "img", "aria-label": "The samples, colored by label" });
  const placeOf = (event) => [event.offsetX, event.offsetY].map((offset) => (offset * MAP_WIDTH) / canvas.clientWidth);
  let start = null;
  canvas.addEventListener("pointerdown", (event) => {
    start = placeOf(event);
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => start && drawMap(canvas, [...start, ...placeOf(event)]));
  canvas.addEventListener("pointerup", (event) => {
    const end = placeOf(event), box = start && Math.hypot(end[0] - start[0], end[1] - start[1]) > 5 ? [...start, ...end] : null;
    start = null;
    drawMap(canvas, box);
    selectRegion(box);
  });
  byId("region").addEventListener("click", () => {
    drawMap(canvas, null);
    selectRegion(null);
  });
  queueMicrotask(() => drawMap(canvas, null)); // Once it is in the page, and has the text's color.
  const legend = (hasEntries ? ["not flagged", "flagged"] : data.names).slice(0, MOST_IN_LEGEND).map((name, code) => html("span", {}, html("b", { style: `color: ${colorOf(code)}` }, "● "), name));
  return [note("Similar samples lie close together, and flags have an outline. Drag to show only a region's cards."), strip(...legend), canvas];
}

if (data.map) foldOut("map", `Map of the samples${hasEntries ? "" : ", colored by label"}`, mapSection);
