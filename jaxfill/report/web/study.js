enliven(document.getElementById("recordings"), {
  wordsOf: (row) => [row.dataset.words],
  open: (row) => row.querySelector("a")?.click(),
});
