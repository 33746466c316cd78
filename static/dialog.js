// The one dialog, which htmx fills. The browser keeps the focus inside it, and gives it back afterwards.

const dialog = document.getElementById("dialog");
const hits = () => [...document.querySelectorAll("#found a")];

// Enter opens the first hit. Its own request can be replaced by one that an early keystroke has scheduled.
let opensFirstHit = false;
document.addEventListener("submit", ({ target }) => (opensFirstHit = target.id === "jump"), true);
document.addEventListener("input", () => (opensFirstHit = false), true);

document.addEventListener("htmx:afterSwap", ({ target }) => {
  if (target === dialog) {
    dialog.setAttribute("aria-label", dialog.querySelector("h1").textContent);
    htmx.process(dialog); // by itself it does so a moment later, and misses what is typed until then
    if (!dialog.open) dialog.showModal();
    (dialog.querySelector("[autofocus]") ?? dialog.querySelector("[data-closes]")).focus();
  } else if (target.id === "notice") {
    dialog.close();
  } else if (target.id === "found" && opensFirstHit) {
    opensFirstHit = false;
    hits()[0]?.click();
  }
});

dialog.addEventListener("close", () => {
  if (!dialog.open && !dialog.querySelector(".htmx-request")) dialog.replaceChildren(); // htmx needs the form to show its reply
});
dialog.addEventListener("click", ({ target }) => target.closest("[data-closes]") && dialog.close());

document.addEventListener("keydown", (event) => {
  const isTyping = event.target.matches("input:not([type=checkbox]), textarea, select");
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "/" && !isTyping && !dialog.open && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    const field = document.querySelector("#jump input");
    if (field) field.focus();
    else document.getElementById("open-search")?.click();
  } else if (move && event.target.closest("#jump, #found")) {
    event.preventDefault();
    const stops = [document.querySelector("#jump input"), ...hits()];
    stops[stops.indexOf(event.target) + move]?.focus();
  } else if (event.key === "Escape" && event.target.closest("dialog #jump")) {
    dialog.close(); // a search field would take the first press to empty itself
  }
});
