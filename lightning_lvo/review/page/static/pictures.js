// A sample's picture, small and enlarged. `split` holds the previews, files and names: `data`, or one of its audits.
const nameOf = (split, code) => split.names[code] ?? "unlabeled";

function enlarge(split, row, source) {
  const image = html("img", { src: split.files[row] ? `file://${split.files[row]}` : source, alt: `Sample ${row}` });
  image.addEventListener("error", () => (image.src = source), { once: true });
  byId("zoom").replaceChildren(image, html("p", { class: "path" }, split.paths[row] ?? `Sample ${row}`));
  byId("zoom").showModal();
}

function picture(split, row) {
  const stored = split.previews[row]?.picture;
  const source = stored?.startsWith("data:image/") ? stored : split.files[row] && `file://${split.files[row]}`;
  if (!source) return null;
  const image = html("img", { src: source, alt: `Sample ${row}`, loading: "lazy", title: "Enlarge" });
  image.addEventListener("click", () => enlarge(split, row, source));
  return image;
}

// A small picture or a text, with its label below or beside it.
function sample(split, row, code, note = "") {
  const text = split.previews[row]?.text, name = html("b", {}, data.task === "token" && text ? "" : nameOf(split, code) + note);
  const title = `Sample ${row}${split.paths[row] ? `, ${split.paths[row]}` : ""}`;
  if (text) return html("div", { class: "sample wordy", title }, name, html("span", {}, text));
  const image = picture(split, row);
  return html("div", { class: "sample", title }, image, name, image ? null : html("span", {}, `#${row}`));
}

byId("zoom").addEventListener("click", () => byId("zoom").close());
