// The overview's charts. Each function returns a figure.
const WIDTH = 380, HEIGHT = 230, LEFT = 46, RIGHT = 370, TOP = 24, BOTTOM = 196;
const caption = (x, y, text, anchor = "middle", more = {}) => svg("text", { x, y, "text-anchor": anchor, ...more }, text);
const compact = (value) => value.toLocaleString("en-US", { notation: "compact" });

const chart = (description, height = HEIGHT) => svg("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": description });

function gridLine(node, y, value) {
  node.append(svg("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: y, y2: y }), caption(LEFT - 6, y + 4, compact(value), "end"));
}

function epochsChart() {
  const node = chart("Flagged, new and cleared labels after each epoch");
  const passes = data.passes, unitName = passes.some((pass) => pass.by_step) ? "step" : "epoch";
  const first = passes[0][unitName], span = passes.at(-1)[unitName] - first;
  const most = Math.max(4, ...passes.map((pass) => Math.max(pass.flagged, pass.restored)));
  const unit = 10 ** Math.floor(Math.log10(most / 4));
  const step = unit * [1, 2, 5, 10].find((factor) => 4 * factor * unit >= most), top = step * Math.ceil(most / step);
  const x = (epoch) => LEFT + 8 + (RIGHT - LEFT - 16) * (span ? (epoch - first) / span : 0.5);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / top;
  for (let value = 0; value <= top; value += step) gridLine(node, y(value), value);
  passes.forEach((pass, at) => {
    if (at % Math.ceil(passes.length / 10) === 0) node.append(caption(x(pass[unitName]), BOTTOM + 15, pass.epoch < 0 ? "start" : pass[unitName]));
  });
  node.append(caption((LEFT + RIGHT) / 2, HEIGHT - 3, unitName));
  [["restored", "--good"], ["new", "--accent"], ["flagged", "--suspect"]].forEach(([name, color], at) => {
    const paint = `var(${color})`, points = passes.map((pass) => `${x(pass[unitName])},${y(pass[name])}`).join(" ");
    node.append(
      svg("polyline", { class: "series", points, stroke: paint }),
      caption(RIGHT - 70 * at, 11, `● ${name === "restored" ? "cleared" : name}`, "end", { style: `fill: ${paint}` }),
    );
    for (const pass of passes) {
      const tip = svg("title", {}, `At ${unitName} ${pass[unitName]}: ${count(pass[name])} ${name}`);
      node.append(svg("circle", { cx: x(pass[unitName]), cy: y(pass[name]), r: passes.length > 40 ? 1.5 : 3, fill: paint }, tip));
    }
  });
  return figure("epochs", `Flags over the ${unitName}s`, "", node);
}

// The noise matrix, from its largest entries. One of more than 30 classes cannot be read, so it shows the noisiest.
function noiseMatrix(names) {
  const confused = data.matrix.filter(([truth, given]) => truth !== given).flatMap(([truth, given]) => [truth, given]);
  const classes = [...new Set([...confused, ...names.keys()])].slice(0, 30).sort((a, b) => a - b);
  const shareOf = new Map(data.matrix.map(([truth, given, share]) => [`${truth},${given}`, share]));
  return { classes, shares: classes.map((truth) => classes.map((given) => shareOf.get(`${truth},${given}`) ?? 0)) };
}

// `onPick` gets the given and the true class of the cell that was clicked.
function matrixChart(names, onPick) {
  const { classes, shares } = noiseMatrix(names), size = classes.length;
  const partial = size < names.length ? `, the ${size} noisiest classes` : "";
  const short = (code) => {
    const letters = [...names[code]];
    return letters.length > 22 ? `${letters.slice(0, 21).join("")}…` : names[code];
  };
  const margin = 10 + 6.6 * Math.max(...classes.map((code) => short(code).length));
  const width = (WIDTH - margin - 4) / size, height = Math.max(9, 205 / size), bottom = size * height;
  const slanted = margin - 10 > width, font = { style: `font-size: ${Math.min(11, height)}px` };
  const node = chart("Share of each true class that carries each label", bottom + (slanted ? 0.75 * margin + 10 : 20));
  const strongest = Math.max(0.01, ...shares.flatMap((row, i) => row.filter((_, j) => i !== j)));
  classes.forEach((code, i) => {
    const middle = margin + (i + 0.5) * width, turn = slanted ? { transform: `rotate(-45 ${middle} ${bottom + 10})` } : {};
    node.append(
      caption(margin - 6, (i + 0.5) * height + 4, short(code), "end", font),
      caption(middle, bottom + (slanted ? 10 : 14), short(code), slanted ? "end" : "middle", { ...font, ...turn }),
    );
    classes.forEach((given, j) => {
      const share = shares[i][j], box = { x: margin + j * width, y: i * height, width: width - 1, height: height - 1, rx: 2 };
      const paint = i === j
        ? { fill: "var(--neutral)", "fill-opacity": 0.35 }
        : { fill: "var(--suspect)", "fill-opacity": 0.04 + (0.56 * share) / strongest, class: onPick && "pick" };
      const tip = svg("title", {}, `${percent(share)} of true ${names[code]} is labeled ${names[given]}`);
      const cell = svg("rect", { ...box, ...paint }, tip);
      if (i !== j && onPick) cell.addEventListener("click", () => onPick(given, code));
      node.append(cell);
      if (size <= 14 && share >= 0.005) {
        const style = "fill: var(--text); font-size: 10px; pointer-events: none";
        node.append(caption(box.x + width / 2, box.y + height / 2 + 3, Math.round(100 * share), "middle", { style }));
      }
    });
  });
  return figure("matrix", "Which classes get which wrong label", `% of each true class (row) by given label${partial}`, node);
}

function scoresChart() {
  const node = chart("Distribution of the scores, with the cut marked");
  const { all, flagged, cut } = data.histogram, width = (RIGHT - LEFT) / all.length;
  const decades = Math.max(1, Math.ceil(Math.log10(Math.max(1, ...all))));
  const y = (value) => (value ? BOTTOM - ((BOTTOM - TOP) * (Math.log10(value) + 0.3)) / (decades + 0.3) : BOTTOM);
  const x = (score) => LEFT + (RIGHT - LEFT) * score;
  for (let power = 0; power <= decades; power++) gridLine(node, y(10 ** power), 10 ** power);
  all.forEach((total, bin) => {
    for (const [value, color] of [[total, "--neutral"], [flagged[bin], "--suspect"]]) {
      const box = { x: LEFT + bin * width, y: y(value), width: width - 1, height: BOTTOM - y(value), fill: `var(${color})` };
      node.append(svg("rect", box, svg("title", {}, `${count(total)} labels, ${count(flagged[bin])} flagged`)));
    }
  });
  for (const score of [0, 0.25, 0.5, 0.75, 1]) node.append(caption(x(score), BOTTOM + 15, score));
  node.append(caption((LEFT + RIGHT) / 2, HEIGHT - 3, "score: higher is more suspect"));
  if (cut !== null) {
    node.append(
      svg("line", { class: "cut", x1: x(cut), x2: x(cut), y1: TOP - 8, y2: BOTTOM }),
      caption(x(cut), 11, `cut ${cut.toFixed(2)}`, cut > 0.9 ? "end" : "middle", { style: "fill: var(--text)" }),
    );
  }
  return figure("scores", "Probability of a wrong label", "labels in each bin, log scale", node);
}
