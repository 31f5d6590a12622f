// The sections that fold out: the classes, the groups, and the audits of the other splits. Each is built when opened.
function drawClasses() {
  const rows = data.names.map((name, code) => ({ name, code, flagged: 0, decided: 0, rivals: new Map() }));
  data.flags.index.forEach((row, rank) => {
    const entry = rows[data.flags.given[rank]], rival = data.flags.suggested[rank];
    entry.flagged++;
    entry.decided += choices[row] !== undefined;
    entry.rivals.set(rival, (entry.rivals.get(rival) ?? 0) + 1);
  });
  const share = ({ flagged, code }) => flagged / Math.max(1, data.sizes[code]);
  const line = (entry) => {
    const [rival, times] = [...entry.rivals].sort((a, b) => b[1] - a[1])[0] ?? [];
    const link = html("button", { class: "link", title: "Show this class's flags" }, entry.name);
    link.addEventListener("click", () => showPair(entry.code, ""));
    const numbers = [count(data.sizes[entry.code]), count(entry.flagged), percent(share(entry)), count(entry.decided)];
    const cells = [link, ...numbers, times ? `${data.names[rival]} (${count(times)})` : ""];
    return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
  };
  const headings = ["Class", "Labels", "Flagged", "Share", "Decided", "Most often suggested"];
  byId("class-table").replaceChildren(
    html("thead", {}, html("tr", {}, ...headings.map((name) => html("th", {}, name)))),
    html("tbody", {}, ...rows.sort((a, b) => share(b) - share(a)).map(line)));
}

function foldOut(id, summary, build) {
  const section = html("details", { id }, html("summary", {}, summary));
  section.addEventListener("toggle", () => section.append(...build()), { once: true });
  byId("sections").append(section);
}

const strip = (...children) => html("div", { class: "strip" }, ...children);
const note = (text) => html("p", { class: "quiet" }, text);
const firstOf = (shown, total) => (shown < total ? `, the first ${count(shown)} of ${count(total)}` : "");

function groupsSection() {
  const { largest, groups } = data.groups;
  const group = ({ size, index, given }) => strip(note(`${count(size)} samples`), ...index.map((row, at) => sample(data, row, given[at])));
  return [note(`Largest first${firstOf(largest.length, groups)}.`), ...largest.map(group)];
}

function auditSection(audit) {
  const { flags, leaks } = audit, listed = flags.index.slice(0, 200);
  const flag = (row, at) => sample(audit, row, flags.given[at], ` → ${audit.names[flags.suggested[at]]}`);
  const leak = (row, at) => strip(sample(audit, row, leaks.given[at]), sample(data, leaks.twin[at], leaks.twinGiven[at], " (training)"));
  return [
    note(`Given and suggested label, worst first${firstOf(listed.length, audit.pass.flagged)}. To decide on them, choose them in the gallery's first menu.`),
    strip(...listed.map(flag)),
    ...(audit.nLeaks ? [note(`Near copies of training samples${firstOf(leaks.index.length, audit.nLeaks)}.`), strip(...leaks.index.map(leak))] : []),
  ];
}

function annotatorsSection() {
  const line = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const lines = data.annotators.toSorted((a, b) => a.accuracy - b.accuracy)
    .map((one) => line("td", [one.id, count(one.answers), `${percent(one.accuracy)} ± ${percent(one.error)}`, one.problem]));
  return [html("div", { class: "scroll" }, html("table", {}, line("th", ["Annotator", "Answers", "Accuracy", "Problem"]), ...lines))];
}

if (data.annotators.length) foldOut("annotators", `Annotators: ${count(data.annotators.length)}`, annotatorsSection);
byId("classes").addEventListener("toggle", drawClasses);
if (data.groups.groups) {
  foldOut("groups", `Groups and near copies: ${count(data.groups.rows)} samples in ${count(data.groups.groups)} groups`, groupsSection);
}
for (const audit of data.audits) {
  const facts = `${count(audit.pass.flagged)} of ${count(audit.pass.judged)} labels flagged, ${count(audit.nLeaks)} near copies of training samples`;
  foldOut(`audit-${audit.split}`, `The ${audit.split} set: ${facts}`, () => auditSection(audit));
}
