// The user's decisions: a class position, or DROP, for each row. Kept in the browser, downloaded as CSV.
const DROP = -1, STORE = `lightning-lvo:${data.runId}`;
let choices = {}, canStore = true;

function loadChoices() {
  try {
    if (canStore) choices = JSON.parse(localStorage.getItem(STORE)) ?? {};
  } catch {
    canStore = false;
    notify("This browser does not let the page keep your choices: download them before you leave.");
  }
}

function setChoice(row, code) {
  loadChoices(); // Another tab may have added some.
  if (code === undefined) delete choices[row];
  else choices[row] = code;
  try {
    if (canStore) localStorage.setItem(STORE, JSON.stringify(choices));
  } catch {
    canStore = false;
    notify("The browser's storage is full: download your choices before you leave.");
  }
}

function downloadChoices() {
  // The corrections that the run already used are included, so that the new file can replace the old.
  const rows = Object.entries({ ...data.earlier, ...choices });
  const lines = rows.map(([row, code]) => `${row},${code === DROP ? DROP : data.cells[code]}\n`);
  const href = URL.createObjectURL(new Blob(["index,label\n", ...lines], { type: "text/csv" }));
  html("a", { href, download: "corrections.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

loadChoices();
