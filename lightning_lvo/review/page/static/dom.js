"use strict";
// The report's data, and element builders. All text from the log enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const hasEntries = data.task !== "multiclass";
const byId = (id) => document.getElementById(id);
const count = (value) => value.toLocaleString("en-US");
const percent = (share) => `${(100 * share).toFixed(1)}%`;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child !== null));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function notify(message) {
  byId("notice").append(`${message} `);
  byId("notice").hidden = false;
}
