// The map, on which neighbors lie close together. Dragging over it opens the grid with the rows of that region.
const MAP_WIDTH = 1200, MAP_HEIGHT = 700, MAP_MARGIN = 14, MOST_IN_LEGEND = 30;
const colorOf = (at) => `hsl(${(at * 137.5 + 210) % 360} 70% ${[48, 62, 38][Math.floor(at / 5) % 3]}%)`;
const onCanvas = (place, side) => MAP_MARGIN + (place / 1000) * (side - 2 * MAP_MARGIN);

function drawPoints(canvas, { index, given, flagged, x, y }, isByClass) {
  const pen = canvas.getContext("2d"), radius = index.length > 30000 ? 1.2 : index.length > 8000 ? 1.8 : index.length > 1000 ? 2.8 : 5;
  pen.strokeStyle = getComputedStyle(document.body).color;
  pen.lineWidth = radius / 4;
  for (const at of [...index.keys()].sort((a, b) => flagged[a] - flagged[b])) {
    pen.beginPath();
    pen.arc(onCanvas(x[at], MAP_WIDTH), onCanvas(y[at], MAP_HEIGHT), radius, 0, 2 * Math.PI);
    pen.fillStyle = colorOf(isByClass ? given[at] : flagged[at]);
    pen.fill();
    if (flagged[at]) pen.stroke();
  }
  pen.lineWidth = 2;
}

function showRegion({ index, x, y }, [left, top], [right, bottom]) {
  const between = (value, a, b) => value >= Math.min(a, b) && value <= Math.max(a, b);
  const isInside = (_, at) => between(onCanvas(x[at], MAP_WIDTH), left, right) && between(onCanvas(y[at], MAP_HEIGHT), top, bottom);
  browse.show({ view: "all", region: new Set(index.filter(isInside)) });
}

async function mapSection() {
  const places = await backend.map(), { isOneClass } = kindOf(mainSplit);
  if (!places) return [note("The log has too few neighbors for a map.")];
  const canvas = html("canvas", { id: "map-canvas", width: MAP_WIDTH, height: MAP_HEIGHT, role: "img", "aria-label": "The samples, colored by label" });
  drawPoints(canvas, places, isOneClass);
  const pen = canvas.getContext("2d"), points = pen.getImageData(0, 0, MAP_WIDTH, MAP_HEIGHT);
  const pointAt = (event) => [event.offsetX, event.offsetY].map((offset) => (offset * MAP_WIDTH) / canvas.clientWidth);
  let start = null;
  canvas.addEventListener("pointerdown", (event) => {
    start = pointAt(event);
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!start) return;
    pen.putImageData(points, 0, 0);
    pen.strokeRect(...start, ...pointAt(event).map((place, axis) => place - start[axis]));
  });
  canvas.addEventListener("pointerup", (event) => {
    const end = pointAt(event);
    if (start && Math.hypot(end[0] - start[0], end[1] - start[1]) > 5) showRegion(places, start, end);
    start = null;
  });
  const key = (name, at) => html("span", {}, html("b", { style: `color: ${colorOf(at)}` }, "● "), name);
  const legend = (isOneClass ? mainSplit.shown : ["not flagged", "flagged"]).slice(0, MOST_IN_LEGEND).map(key);
  return [note("Similar samples lie close together, and flags have an outline. Drag over a region to browse its rows."), strip(...legend), canvas];
}
