// One class for each sample. A value is the class's position.
function makeKind(split) {
  const lookup = classLookup(split);
  return {
    isOneClass: true,
    parse: lookup,
    format: (at) => split.classes[at],
    text: (at) => split.shown[at],
    classesOf: (at) => [at],
    editor: (card, value, { save, fail }) =>
      picker(split.shown, { pick: save, isChosen: (at) => at === value, fail, placeholder: "Find a class" }).node,
    chart: () => matrixChart(split.shown, (given, suggested) => browse.show({ given, suggested })),
  };
}
