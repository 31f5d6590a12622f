// Boxes. objects.js has the rest.
function makeKind(split) {
  return objectKind(split, {
    noun: ["box", "boxes"],
    canDraw: true,
    isPlace: (parts) => parts.length === 4 && parts.every(Number.isFinite) && parts[0] <= parts[2] && parts[1] <= parts[3],
    draw: ([left, top, right, bottom], attributes) => svg("rect", { x: left, y: top, width: right - left, height: bottom - top, ...attributes }),
  });
}
