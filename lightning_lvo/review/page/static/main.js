// Switches between the three views, and hands each key to the one that is open.
const views = { review, browse, overview };
let openName = null;

function openView(name) {
  openName = name;
  for (const one of Object.keys(views)) {
    byId(one).hidden = one !== name;
    byId(`${one}-tab`).setAttribute("aria-current", one === name);
  }
  if (location.hash.slice(2) !== name && (location.hash || name !== "review")) location.hash = `/${name}`;
  window.scrollTo(0, 0);
}

function followAddress() {
  const name = Object.hasOwn(views, location.hash.slice(2)) ? location.hash.slice(2) : "review";
  if (name === openName) return;
  openView(name);
  views[name].enter();
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  // On a keyboard without Latin letters, a shortcut goes by the key's place.
  const key = (/^[^ -~]$/.test(event.key) && event.code.startsWith("Key") ? event.code.slice("Key".length) : event.key).toLowerCase();
  // In a filter's closed list, a shortcut's letter would pick the option that starts with it.
  const isShortcut = event.target.matches("select") && ["a", "k", "d", "o", "u", "e"].includes(key);
  if (isShortcut || !event.target.matches("select, input:not([type=checkbox])")) {
    if (views[openName]?.onKey?.(key, event) || isShortcut) event.preventDefault();
  } else if (key === "escape") {
    event.target.blur();
  }
});

document.title = `Label review: ${data.title}`;
byId("title").textContent = data.title;
byId("run").textContent = `${counted(mainSplit.samples, "sample")} · ${data.description}`;
data.notices.forEach((message) => notify(message));
window.addEventListener("hashchange", followAddress);
backend.start().then(followAddress);
