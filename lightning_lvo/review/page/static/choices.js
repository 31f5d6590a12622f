// The user's decisions: a class position, DROP, or a label that was typed, for each row. They are kept in the browser.
// A row of an audit has its split in front, as in `validation:7`. An imported decision on a sample that is not on
// this page has the key `path:` or `id:`, and that.
const DROP = -1, STORE = `lightning-lvo:${data.runId}`;
const steps = []; // For each change, what its rows held before.
let choices = {}, canStore = true;

function loadChoices() {
  try {
    if (canStore) choices = JSON.parse(localStorage.getItem(STORE)) ?? {};
  } catch {
    canStore = false;
    notify("This browser does not let the page keep your choices: download them before you leave.");
  }
}

function storeChoices(changes) {
  for (const [key, code] of changes) {
    if (code === undefined) delete choices[key];
    else choices[key] = code;
  }
  try {
    if (canStore) localStorage.setItem(STORE, JSON.stringify(choices));
  } catch {
    canStore = false;
    notify("The browser's storage is full: download your choices before you leave.");
  }
}

// Makes `changes`, pairs of a key and a class, as one step that can be undone.
function setChoices(changes) {
  loadChoices(); // Another tab may have added some.
  if (changes.length) steps.push(changes.map(([key]) => [key, choices[key]]));
  storeChoices(changes);
}

// Takes back the last step, and returns its keys.
function undoChoices() {
  const before = steps.pop() ?? [];
  loadChoices();
  storeChoices(before);
  return before.map(([key]) => key);
}

loadChoices();
