// Several cards at once. `selected` holds their ranks, and `anchor` is the card that a range starts from.
let anchor = null;

function selectRange(card) {
  anchor = anchor?.isConnected ? anchor : card;
  const ends = [anchor, card].map((one) => matching.indexOf(rankOf(one))).sort((a, b) => a - b);
  selected.clear();
  for (const rank of matching.slice(ends[0], ends[1] + 1)) selected.add(rank);
  repaint();
}

function toggleSelected(card) {
  if (!selected.delete(rankOf(card))) selected.add(rankOf(card));
  anchor = card;
  repaint();
}

function clearSelection() {
  selected.clear();
  repaint();
}

// Decides on the whole selection, as one step. A card that has no class of that kind is left as it is.
function decideSelected(kind) {
  const ranks = [...selected].filter((rank) => codeFor(rank, kind) !== undefined);
  selected.clear();
  decide(ranks, (rank) => codeFor(rank, kind));
}

gallery.addEventListener("mousedown", (event) => {
  const card = event.target.closest(".card");
  if (!card || event.target.matches("button, select, option, input")) return;
  if (event.shiftKey) {
    event.preventDefault(); // The browser would select text.
    selectRange(card);
    card.focus();
  } else if (event.ctrlKey || event.metaKey) {
    toggleSelected(card);
  } else {
    anchor = card;
  }
});
