// Joins the list of findings to the panel that shows their traces.
function review(section) {
  const part = (id) => document.getElementById(id);
  const { names, details } = JSON.parse(part("details").textContent);
  let row, detail, chosen;

  function draw(index) {
    if (!detail) return;
    chosen = (index + detail.views.length) % detail.views.length;
    const view = detail.views[chosen];
    [...part("views").children].forEach((button, at) =>
      button.setAttribute("aria-pressed", at === chosen),
    );
    part("caption").textContent = [
      detail.beside ? `Below it are ${detail.beside}.` : "",
      "Each trace has its own scale bar.",
      view.is_reduced ? "It shows the least and the greatest sample of each short stretch." : "",
      view.beats.length ? "A tick is a restored beat, with its confidence if there is room." : "",
    ].join(" ");
    plot(part("plot"), view, detail.span);
  }

  function show(current) {
    row = current;
    const text = (name) => row.cells[part(`by-${name}`).cellIndex].textContent;
    detail = details[text("rank") - 1];
    const time = part("by-time") ? text("time") : `${Number(text("onset")).toFixed(2)} s`;
    part("heading").textContent =
      `No. ${text("rank")}: ${text("channel")} at ${time}, ${text("cause")}, ${text("outcome")}`;
    part("account").textContent = detail?.text ?? "";
    part("untraced").hidden = Boolean(detail);
    part("traced").hidden = !detail;
    const buttons = (detail?.views ?? []).map((view, index) => {
      const button = document.createElement("button");
      button.textContent = view.title;
      button.addEventListener("click", () => draw(index));
      return button;
    });
    part("views").replaceChildren(...buttons);
    const beats = (detail?.beats ?? []).map(([time, confidence]) => {
      const line = document.createElement("tr");
      line.insertCell().textContent = `${time.toFixed(2)} s`;
      line.insertCell().textContent = percent(confidence);
      return line;
    });
    const listed = beats.length < detail?.count ? `, the first ${beats.length}` : "";
    part("own-beats").hidden = !beats.length;
    part("own-beats").caption.textContent = `Restored beats and their confidence (${detail?.count}${listed})`;
    part("own-beats").tBodies[0].replaceChildren(...beats);
    draw(0);
  }

  // A row of several channels has a bit for each, so that a search for one of them finds it.
  const membersOf = ({ dataset }) => {
    const bits = BigInt(`0x${dataset.members ?? 0}`).toString(2);
    return names.filter((_, pick) => bits.at(-1 - pick) === "1");
  };

  section.addEventListener("keydown", (event) => {
    const isOurs = event.target.closest("tbody, #viewer");
    if (event.altKey || event.ctrlKey || event.metaKey || !isOurs) return;
    if (event.key === "ArrowRight") draw(chosen + 1);
    else if (event.key === "ArrowLeft") draw(chosen - 1);
    else if (event.key === "Escape") row.focus();
    else return;
    event.preventDefault();
  });
  addEventListener("resize", () => draw(chosen));
  part("viewer").hidden = false;
  enliven(section, { show, wordsOf: membersOf, open: () => part("viewer").focus() });
  draw(0); // The panel has its width only now.
}

// A text to copy is selected when it has the focus, and its button does the copying too.
for (const text of document.querySelectorAll(".copy")) {
  const select = () => getSelection().selectAllChildren(text);
  const button = document.createElement("button");
  button.className = "keys";
  button.textContent = `Copy ${text.getAttribute("aria-label")}`;
  button.addEventListener("click", () => {
    select();
    if (document.execCommand("copy")) button.textContent = "Copied";
  });
  text.addEventListener("focus", select);
  text.after(button);
}

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
});
if (document.getElementById("findings")) review(document.getElementById("findings"));
