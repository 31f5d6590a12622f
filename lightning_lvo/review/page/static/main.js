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
  if (event.target.matches("select, input:not([type=checkbox])")) {
    if (event.key === "Escape") event.target.blur();
  } else if (views[openName]?.onKey?.(event.key.toLowerCase(), event)) {
    event.preventDefault();
  }
});

document.title = `Label review: ${data.title}`;
byId("title").textContent = data.title;
byId("run").textContent = `${counted(mainSplit.samples, "sample")} · ${data.description}`;
data.notices.forEach((message) => notify(message));
window.addEventListener("hashchange", followAddress);
backend.start().then(followAddress);
