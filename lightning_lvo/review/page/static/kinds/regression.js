// One or several numbers for each sample. A value is their list, with null for an output that is missing.
function makeKind(split) {
  const width = split.classes.length, nameOf = (at) => split.names?.[at] ?? `Output ${at}`;
  const short = (number) => (number === null ? "missing" : String(Number(number.toPrecision(7))));

  function readNumber(part) {
    const text = part.trim().replace("\u2212", "-");
    if (/^(nan|none)$/i.test(text)) return null;
    if (/^[+-]?[1-9]\d{0,2}(,\d{3})+$/.test(text)) throw new Error(`the comma in "${text}" may separate thousands or decimals`);
    if (!/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?$/i.test(text)) throw new Error(`"${text}" is not a plain number`);
    const number = Number(text.replace(",", "."));
    if (!Number.isFinite(number)) throw new Error(`"${text}" is too large`);
    return number;
  }

  function checked(numbers) {
    if (numbers.length !== width || numbers.every((number) => number === null)) throw new Error(`the label must be ${counted(width, "number")}`);
    return numbers;
  }

  // The fields start empty, so that what is typed is the whole number. One that is left empty keeps its value.
  function editor(card, value, { onSubmit }) {
    const field = (_, at) => html("input", { type: "text", inputmode: "decimal", autocomplete: "off", placeholder: value ? short(value[at]) : "" });
    const fields = split.classes.map(field);
    onSubmit(() => {
      if (!fields.some((one) => one.value.trim())) throw new Error("type a number, or press Escape");
      return checked(fields.map((one, at) => (one.value.trim() ? readNumber(one.value) : value?.[at] ?? null)));
    });
    return html("div", { class: "numbers" }, ...fields.map((one, at) => html("label", {}, width > 1 ? nameOf(at) : "The right value", one)));
  }

  return {
    parse: (cell) => (isDrop(cell) ? DROP : checked(splitCell(cell, ";|").map(readNumber))),
    format: (numbers) => numbers.map((number) => String(number ?? "nan")).join(";"),
    text: (numbers) => numbers.map((number, at) => (width > 1 && split.names ? `${nameOf(at)} ` : "") + short(number)).join("; "),
    editor,
  };
}
