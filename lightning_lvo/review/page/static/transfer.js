// The header's buttons: importing decisions, downloading them, and writing the fixed dataset.

// Ids and paths outlive a change of the labels, so a file with another check may be right. Only the user can tell.
async function isMeantForThisData(file) {
  const check = (await file.slice(0, 2 ** 16).text()).match(CHECK)?.[0];
  if (!check || Object.values(splits).some((split) => split.check === check)) return true;
  const why = note(`${file.name} was written for other labels than this run has. Its ids or paths do occur here. That is expected if this is a later version of the same dataset.`);
  return ask("Is this file for this dataset?", [why], { yes: "Yes, import it" });
}

async function importFile(file) {
  const read = (await backend.readFile(file)).map(([name, row, label]) => ({ split: splits[name], row, label, was: decisionOn(splits[name], row) }));
  if (!await isMeantForThisData(file)) return;
  const conflicts = new Set(read.filter(({ split, label, was }) => was !== null && !isSameLabel(split, label, was)));
  const taken = conflicts.size ? await resolveConflicts([...conflicts], `${file.name} contradicts ${counted(conflicts.size, "saved decision")}`, "In the file") : [];
  const changes = taken && [...read.filter((change) => !conflicts.has(change)), ...taken];
  if (changes && await decide(changes)) notify(`Imported ${counted(changes.length, "decision")} from ${file.name}.`, "import", "done");
}

async function download() {
  const href = URL.createObjectURL(await backend.correctionsFile());
  html("a", { href, download: "corrections.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

async function writeDataset() {
  const name = html("input", { type: "text", id: "output-name", value: data.output.name, required: "", spellcheck: "false" });
  const option = (value, text, checked) => html("label", {}, html("input", { type: "radio", name: "undecided", value, checked }), ` ${text}`);
  const open = `${counted(progress.flagged, "row")} (${percent(progress.flagged / mainSplit.samples)}) ${progress.flagged === 1 ? "is" : "are"}`;
  const others = Object.keys(splits).length > 1 ? ", besides those of the other splits" : "";
  const undecided = html("fieldset", {}, html("legend", {}, `${open} still flagged and undecided${others}`),
    option("drop", "Leave those rows out", ""), option("keep", "Keep them with their given label"));
  const choice = kindOf(mainSplit).keepsUndecided ? note(`${open} still flagged and undecided. Their labels stay as they are.`) : undecided;
  const fields = [html("label", { class: "field" }, `A new name in ${data.output.folder}`, name), choice, note("Your original data stays as it is.")];
  if (!await ask("Write the fixed dataset", fields, { yes: "Write it" })) return;
  notify(`Writing ${name.value}…`, "write", "done");
  await backend.writeDataset(name.value, undecided.querySelector(":checked").value)
    .then((message) => notify(message, "write", "done"), (error) => notify(`Nothing was written. ${error.message}`, "write", "error"));
}

byId("import-button").addEventListener("click", () => byId("import").click());
byId("import").addEventListener("change", async ({ target }) => {
  const [file] = target.files;
  dismiss("import");
  if (file) await importFile(file).catch((error) => notify(`Nothing was imported from ${file.name}: ${error.message}`, "import", "error"));
  target.value = "";
});
byId("download").addEventListener("click", download);
byId("download").classList.toggle("primary", !data.isLive);
byId("write").hidden = !data.isLive;
byId("write").addEventListener("click", writeDataset);
listeners.push(() => {
  byId("saved").textContent = decidedCount() ? `${count(decidedCount())} decided · ${data.isLive ? "saved to disk" : "kept in this browser"}` : "";
  byId("download").disabled = !decidedCount();
});
