// The review view: one card at a time, in the order that teaches most, beside what the review has found so far.
const review = (() => {
  const AHEAD = 3, RECENT = 6, split = mainSplit, stage = byId("stage"), skipped = new Set();
  const recent = []; // The cards that were decided here, the latest last.
  let shown = null, upcoming = [], isBusy = false, asked = 0, updates = null, drawnRecent = "";

  const isOpen = (card) => decisionOn(split, card.row) === null && !skipped.has(card.row) && card.row !== shown?.card.row;

  // Asks for the cards after the one in view, which itself never changes, and starts to load their pictures.
  async function lookAhead() {
    const turn = ++asked, { rows, cards } = await backend.next(AHEAD, shown ? [shown.card.row] : [], [...skipped]);
    rememberCards(split, cards);
    if (turn === asked || !upcoming.some(isOpen)) upcoming = rows.map((row) => cardOf(split, row));
    for (const card of upcoming) if (card.picture) new Image().src = backend.address(card.picture);
  }

  function show(card) {
    shown = card ? buildCard(card, act, true) : null;
    const again = skipped.size > 0 && button(`Show the ${count(skipped.size)} skipped again`, () => alone(() => {
      skipped.clear();
      return advance();
    }));
    const more = data.isLive ? "Every row is decided, skipped, or open in another tab." : "This file's queue is done. Browse holds its other rows.";
    replace(stage, shown ?? html("div", { class: "panel finished" }, html("h2", {}, "Nothing is left to review"), note(more), again));
    if (!byId("review").hidden) shown?.focus({ preventScroll: true });
  }

  async function advance() {
    if (!upcoming.some(isOpen)) await lookAhead();
    show(upcoming.find(isOpen));
    if (shown) lookAhead().catch(() => {}); // The next call will report a failure, when it matters.
  }

  // A key that is pressed while the last is being saved is dropped: it would decide on a card that nobody has seen.
  async function alone(job) {
    if (isBusy) return;
    isBusy = true;
    try {
      await job();
    } finally {
      isBusy = false;
    }
  }

  const act = (labelOf) => alone(async () => {
    const { card } = shown, label = labelOf(card);
    if (label === undefined) return shown.fail(card.given === null ? "This sample has no label yet. Give it one." : "Nothing is suggested here. Keep the label, or give another.");
    if (!await decide([{ split, row: card.row, label }]) || label === null) return;
    recent.push(card);
    drawRecent();
    await advance().catch((error) => notify(error.message, "connection", "error")); // The decision itself is saved.
  });

  function goBackTo(card) {
    asked++; // An answer that is under way lacks the card in view, which is to come next.
    if (shown) upcoming.unshift(shown.card);
    show(card);
  }

  const skip = () => alone(async () => {
    if (!shown) return;
    skipped.add(shown.card.row);
    await advance();
  });

  const takeBack = () => alone(async () => {
    const [change, ...others] = await undo();
    const card = change?.split === split && !others.length && recent.findLast((one) => one.row === change.row);
    if (card) goBackTo(card);
    else if (change) notify(`Took back ${counted(1 + others.length, "decision")}.`, "undo", "done");
  });

  function drawRecent() {
    const cards = [...new Map(recent.toReversed().map((card) => [card.row, card])).values()]
      .filter((card) => decisionOn(split, card.row) !== null).slice(0, RECENT);
    const state = JSON.stringify(cards.map((card) => [card.row, decisionOn(split, card.row)]));
    if (state === drawnRecent) return; // Its pictures would flicker.
    drawnRecent = state;
    const line = (card) => html("button", { class: "recent", "data-decision": choiceOn(card), title: "Look at it again", onclick: () => goBackTo(card) },
      image(card) ?? html("span", { class: "snippet" }, card.text ?? placeOf(card)), html("b", {}, ...decisionText(card)));
    replace(byId("recent"), cards.length > 0 && html("h2", {}, "Just decided"), ...cards.map(line));
  }

  function checkPanel({ checked, checkSize }) {
    const isDone = checked >= checkSize;
    return [
      html("h2", {}, "Random check"),
      html("p", { class: "big" }, count(checked), html("span", { class: "quiet" }, ` of ${count(checkSize)}`)),
      html("progress", { max: checkSize, value: checked, "aria-label": "Progress of the check" }),
      note(isDone ? "The check is complete. The worst rows come next."
        : "These rows are drawn at random, suspects more often, so many are right. They measure how many labels are wrong."),
      isDone && note("To get the count, download your decisions and run ", code("lightning-lvo show DIR --corrections corrections.csv"), "."),
    ];
  }

  function estimatePanel({ left, low, high, labels, nextRows, nextWrong, isWorthGoingOn }) {
    const outlook = `The next ${count(nextRows)} cards should hold ${nextWrong < 0.5 ? "less than one wrong label" : `about ${counted(Math.round(nextWrong), "wrong label")}`}.`;
    return [
      html("h2", {}, "Wrong labels left"),
      left !== null && html("p", { class: "big" }, html("span", { class: "quiet" }, "about "), count(left)),
      note(`Between ${count(low)} and ${count(high)}, with 95% confidence. That is ${percent(low / labels)} to ${percent(high / labels)} of the labels.`),
      html("p", { class: isWorthGoingOn ? "outlook" : "outlook enough" }, !isWorthGoingOn && html("b", {}, "More reviewing no longer pays. "), outlook),
    ];
  }

  function refresh() {
    const found = data.isLive && progress.changed > 0 && note(`So far, ${counted(progress.changed, "row has", "rows have")} been corrected or dropped.`);
    replace(byId("estimate"), ...(progress.estimate ? estimatePanel(progress.estimate) : checkPanel(progress)), found);
    byId("review-undo").disabled = !steps.length;
    if (shown && updates !== progress.updates) lookAhead().catch(() => {}); // The scores have followed the decisions.
    updates = progress.updates;
    shown?.paint();
    drawRecent();
  }

  function onKey(key, event) {
    const meaning = shown?.meaningOf(key);
    if (event.repeat) return Boolean(meaning);
    if (meaning) shown.run(meaning);
    else if (key === "s" || key === "arrowright") skip();
    else if (key === "u") takeBack();
    else return Boolean(shown?.handles(key));
    return true;
  }

  const enter = () => alone(async () => (shown && !choiceOn(shown.card) ? shown.focus({ preventScroll: true }) : advance()));

  byId("skip").addEventListener("click", (event) => event.detail > 1 || skip());
  byId("review-undo").addEventListener("click", takeBack);
  byId("digit-keys").hidden = !digitKeys(split).length;
  listeners.push(refresh);
  return { enter, onKey };
})();
