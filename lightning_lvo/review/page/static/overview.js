// The overview: the pass's figures and charts, and sections that are built when they are folded out.
const strip = (...children) => html("div", { class: "strip" }, ...children);

const overview = (() => {
  const pass = data.pass;
  const firstOf = (shown, total) => (shown < total ? `, the first ${count(shown)} of ${count(total)}` : "");
  const link = (text, filters) => button(text, () => browse.show(filters), { class: "link" });

  function foldOut(id, summary, build) {
    const title = html("summary", {}, summary), section = html("details", { id }, title);
    section.addEventListener("toggle", async () => {
      if (!section.open) return;
      replace(section, title, note("Loading…"));
      replace(section, title, ...await build());
    });
    return section;
  }

  async function classesSection() {
    const rows = await backend.table(mainSplit);
    const classes = mainSplit.shown.map((name, at) => ({ name, at, size: 0, flagged: 0, decided: 0, rivals: new Map() }));
    rows.index.forEach((row, at) => {
      const entry = classes[rows.given[at]], rival = rows.suggested[at];
      if (!entry) return;
      entry.decided += decisionOn(mainSplit, row) !== null;
      if (!VIEWS.flags.holds(rows, at, mainSplit)) return;
      entry.flagged++;
      entry.rivals.set(rival, (entry.rivals.get(rival) ?? 0) + 1);
    });
    const share = ({ flagged, at }) => flagged / (data.sizes[at] || 1);
    const line = (entry) => {
      const [rival, times] = [...entry.rivals].sort((a, b) => b[1] - a[1])[0] ?? [];
      const numbers = [count(data.sizes[entry.at] ?? 0), count(entry.flagged), percent(share(entry)), count(entry.decided)];
      return [link(entry.name, { given: entry.at }), ...numbers, times ? `${mainSplit.shown[rival]} (${count(times)})` : ""];
    };
    return [table(["Class", "Labels", "Flagged", "Share", "Decided", "Most often suggested"], classes.sort((a, b) => share(b) - share(a)).map(line))];
  }

  function annotatorsSection() {
    const line = ({ id, answers, accuracy, error, problem }) =>
      [link(String(id), { view: "all", annotator: String(id) }), count(answers), `${percent(accuracy)} ± ${percent(error)}`, problem];
    return [table(["Annotator", "Answers", "Accuracy", "Problem"], data.annotators.toSorted((a, b) => a.accuracy - b.accuracy).map(line))];
  }

  async function groupsSection() {
    const { largest, groups } = data.groups;
    await loadCards(mainSplit, largest.flatMap(({ index }) => index));
    const group = ({ size, index }) => strip(note(counted(size, "sample")), ...index.map((row) => sample(mainSplit, row)));
    return [note(`Largest first${firstOf(largest.length, groups)}.`), ...largest.map(group)];
  }

  async function auditSection(split) {
    await Promise.all([loadCards(split, split.leaks.map(([row]) => row)), loadCards(mainSplit, split.leaks.map(([, twin]) => twin))]);
    const leak = ([row, twin]) => strip(sample(split, row), sample(mainSplit, twin, " (training)"));
    return [
      html("p", {}, link("Decide on its flags", { view: split.name })),
      split.nLeaks > 0 && note(`Near copies of training samples${firstOf(split.leaks.length, split.nLeaks)}.`),
      strip(...split.leaks.map(leak)),
    ];
  }

  function sections() {
    const { rows, groups } = data.groups;
    const audit = (split) => foldOut(`audit-${split.name}`,
      `The ${split.name} set: ${count(split.flagged)} of ${count(split.judged)} labels flagged, ${counted(split.nLeaks, "near copy", "near copies")} of training samples`,
      () => auditSection(split));
    return [
      kindOf(mainSplit).isOneClass && foldOut("classes", "By class", classesSection),
      data.annotators.length > 0 && foldOut("annotators", `Annotators: ${count(data.annotators.length)}`, annotatorsSection),
      groups > 0 && foldOut("groups", `Groups and near copies: ${count(rows)} samples in ${counted(groups, "group")}`, groupsSection),
      ...Object.values(splits).filter((split) => split !== mainSplit).map(audit),
      data.hasMap && foldOut("map", "Map of the samples", mapSection),
    ];
  }

  function figures() {
    const { estimate } = progress, guess = data.guess === null ? "unknown" : percent(data.guess);
    return [
      ["Flagged", count(progress.flagged)],
      decidedCount() > 0 && ["Decided", count(decidedCount())],
      estimate ? ["Still wrong, measured", `${percent(estimate.low / estimate.labels)} to ${percent(estimate.high / estimate.labels)}`] : ["Wrong, at a guess", guess],
      pass.noise_rate_upper > pass.noise_rate && ["Disagree with their neighbors", percent(pass.noise_rate_upper)],
      data.action !== "flag" && ["Masked", count(pass.masked)],
      data.action === "relabel" && ["Relabeled", count(pass.relabeled)],
      pass.pseudo_labeled > 0 && ["Model-labelled", count(pass.pseudo_labeled)],
    ];
  }

  function remarks() {
    const when = pass.epoch < 0 ? "before training" : pass.by_step ? `at step ${count(pass.step)}` : `after epoch ${pass.epoch}`;
    return [
      (data.passes.length > 1 || pass.reason) && `This is the pass ${when}${pass.reason ? `: ${pass.reason}` : ""}.`,
      progress.flagged !== pass.flagged && `The flags have followed your decisions. Before the review there were ${count(pass.flagged)}, which the charts show.`,
      !progress.estimate && "The random check under Review turns the guess into a measurement.",
      (pass.drawn || pass.mode === "cautious") && "Many scores are uncertain: expect right labels among the flagged.",
      pass.mode === "uninformative" && "The embeddings of this pass said nothing about the labels.",
    ];
  }

  function enter() {
    replace(byId("figures"), ...present(figures()).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
    replace(byId("remarks"), note(present(remarks()).join(" ")));
    if (byId("charts").firstChild) return;
    replace(byId("charts"), data.passes.length > 1 && epochsChart(), kindOf(mainSplit).chart?.(), scoresChart());
    replace(byId("sections"), ...sections());
  }
  return { enter };
})();
