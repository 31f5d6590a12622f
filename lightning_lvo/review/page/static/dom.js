"use strict";
// The page's data, and helpers that build elements. All text from the log enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const count = (value) => Math.round(value).toLocaleString("en-US");
const percent = (share, digits = 1) => `${(100 * share).toFixed(digits)}%`;
const counted = (value, noun, plural = `${noun}s`) => `${count(value)} ${value === 1 ? noun : plural}`;
const present = (children) => children.filter((child) => child || child === 0);

// An attribute whose value is a function, such as `onclick`, becomes a listener. Children that are false are left out.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice("on".length), value);
    else if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const replace = (node, ...children) => node.replaceChildren(...present(children));
const note = (...children) => html("p", { class: "quiet" }, ...children);
const button = (text, onclick, attributes = {}) => html("button", { type: "button", onclick, ...attributes }, text);
const code = (text) => html("code", {}, text);
const figure = (id, title, hint, content) =>
  html("figure", { id }, html("figcaption", {}, title, html("span", { class: "quiet" }, hint)), content);

function table(headings, lines) {
  const line = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, ...lines.map((cells) => line("td", cells)));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, line("th", headings)), body));
}

// Shows a message above the view until it is closed. A later message with the same `topic` takes its place.
function notify(message, topic = message, tone = "warning") {
  dismiss(topic);
  const close = button("×", () => dismiss(topic), { class: "plain", "aria-label": "Close" });
  byId("notices").append(html("p", { class: `notice ${tone}`, role: "status", "data-topic": topic }, html("span", {}, message), close));
}

function dismiss(topic) {
  [...byId("notices").children].find((notice) => notice.dataset.topic === topic)?.remove();
}

// Opens a dialog whose buttons are the values of `answers`. Resolves to the key of the one pressed, or "" if cancelled.
function ask(title, content, answers) {
  const buttons = Object.entries(answers).map(([value, text], at) => html("button", { value, class: at ? undefined : "primary" }, text));
  const actions = html("div", { class: "actions" }, ...buttons, button("Cancel", () => dialog.close("")));
  const dialog = html("dialog", { class: "question" }, html("form", { method: "dialog" }, html("h2", {}, title), ...content, actions));
  document.body.append(dialog);
  dialog.showModal();
  (dialog.querySelector("input[type=text]") ?? actions.lastChild).focus();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue);
  }));
}

// Returns a function that runs the jobs it is given one after another, each once the last has settled.
function oneAtATime() {
  let last = Promise.resolve();
  return (job) => (last = last.catch(() => {}).then(job));
}

window.addEventListener("unhandledrejection", (event) => notify(event.reason.message, "failure", "error"));
