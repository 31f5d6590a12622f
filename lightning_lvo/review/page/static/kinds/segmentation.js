// The regions of a mask. An outline is a square of bits over the region's bounding box, in hexadecimal. objects.js has the rest.
function makeKind(split) {
  const sideOf = (outline) => Math.sqrt(4 * outline.length);

  // Each edge between a cell inside and one outside goes around the region clockwise, so the edges join into loops.
  function loopsOf(outline) {
    const side = sideOf(outline), bits = [...outline].map((digit) => parseInt(digit, 16).toString(2).padStart(4, "0")).join("");
    const isInside = (x, y) => x >= 0 && x < side && bits[y * side + x] === "1";
    const edges = new Map(), add = (from, to) => edges.set(from.join(), [...(edges.get(from.join()) ?? []), to.join()]);
    for (let cell = 0; cell < bits.length; cell++) {
      const x = cell % side, y = Math.floor(cell / side);
      if (!isInside(x, y)) continue;
      if (!isInside(x, y - 1)) add([x, y], [x + 1, y]);
      if (!isInside(x + 1, y)) add([x + 1, y], [x + 1, y + 1]);
      if (!isInside(x, y + 1)) add([x + 1, y + 1], [x, y + 1]);
      if (!isInside(x - 1, y)) add([x, y + 1], [x, y]);
    }
    let path = "";
    for (const [start, ends] of edges) {
      if (!ends.length) continue;
      path += `M${start}`;
      for (let at = ends.pop(); at; at = edges.get(at).pop()) path += `L${at}`;
    }
    return path;
  }

  return objectKind(split, {
    noun: ["region", "regions"],
    canDraw: false,
    isPlace: (parts) => parts.length === 5 && parts.slice(0, 4).every(Number.isInteger) && /^([0-9a-f]{16})+$/.test(parts[4]) && Number.isInteger(sideOf(parts[4])),
    draw: ([left, top, right, bottom, outline], attributes) => svg("path", {
      d: loopsOf(outline), transform: `translate(${left} ${top}) scale(${(right - left) / sideOf(outline)} ${(bottom - top) / sideOf(outline)})`, ...attributes,
    }),
  });
}
