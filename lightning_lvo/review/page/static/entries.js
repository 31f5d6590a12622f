// Labels with several entries: tags, numbers and tokens. Their `names` and `values` hold only the labels on the page.
const HEADINGS = { missing_tags: "Missing", extra_tags: "Extra", interval: "90% within", tokens: "Tokens" };

// A sentence with its flagged tokens marked; null unless it has one word for each tag.
function markedSentence(text, ...labels) {
  const words = text.split(" "), [given, suggested] = labels.map((label) => (label.startsWith("[") ? JSON.parse(label) : label.split(";")));
  if (words.length !== given.length) return null;
  given.forEach((tag, at) => {
    if (tag !== suggested[at]) words[at] = html("mark", {}, words[at], html("small", {}, `${tag} → ${suggested[at]}`));
  });
  return words.flatMap((word) => [word, " "]);
}

// In place of the list of classes. What is typed here is checked when the corrections are read.
function labelField(label) {
  const hint = { multilabel: "Tags with ; between them, or (none)", regression: "Numbers with ; between them" }[data.task];
  return html("input", { type: "text", "aria-label": "Type another label", placeholder: "Other", title: hint ?? "One tag for each token", "data-given": label });
}

function drawTagRates() {
  const cells = (tag, values) => html("tr", {}, ...values.map((value) => html(tag, {}, value)));
  const rates = new Map();
  for (const [tag, kind, share] of data.matrix) rates.set(tag, (rates.get(tag) ?? [0, 0]).with(kind, share));
  const lines = [...rates].map(([tag, [missed, added]]) => cells("td", [data.tagNames[tag], percent(missed), percent(added)]));
  const table = html("table", {}, cells("th", ["Tag", "Missed where true", "Added where not"]), ...lines);
  byId("matrix").append(html("div", { class: "scroll rates" }, table));
  byId("matrix").previousElementSibling.textContent = "How often each tag is wrong";
}

if (hasEntries) {
  for (const id of ["given", "suggested"]) byId(id).parentElement.hidden = true;
  byId("classes").hidden = true;
  byId("matrix").parentElement.hidden = data.task === "regression";
  if (data.task === "multilabel") drawTagRates();
}
