// Small helps for forms, all of which also work without them.

document.addEventListener("htmx:afterSwap", ({ target }) => {
  const field = target.id && document.querySelector(`[aria-describedby~="${CSS.escape(target.id)}"]`);
  if (field) field.setAttribute("aria-invalid", Boolean(target.querySelector(".bad")));
});

// A refusal shows beside a run's buttons, where the page has them.
const placeOfRefusal = ({ requestConfig }) =>
  (requestConfig.elt.id === "act" && document.getElementById("answer")) || document.getElementById("notice");

// htmx swaps no refusal. Tenantry names the place for those that are meant to be shown; a proxy's error page does not.
document.addEventListener("htmx:beforeSwap", ({ detail }) => {
  if (!detail.isError || !detail.xhr.getResponseHeader("HX-Retarget")) return;
  Object.assign(detail, { shouldSwap: true, isError: false });
  if (detail.target.id === "notice") detail.target = placeOfRefusal(detail);
});

for (const name of ["htmx:sendError", "htmx:responseError"]) {
  document.addEventListener(name, ({ detail }) => {
    if (!detail.target.matches("#notice, #dialog")) return;
    const place = document.querySelector("dialog[open] form") ?? placeOfRefusal(detail);
    place.querySelector(":scope > .notice")?.remove();
    place.prepend(document.getElementById("unanswered").content.cloneNode(true));
  });
}

document.addEventListener("htmx:beforeRequest", ({ target, detail: { requestConfig, xhr } }) => {
  const button = requestConfig.triggeringEvent?.submitter ?? target;
  if (!button.matches(".button")) return;
  button.setAttribute("aria-busy", true);
  xhr.addEventListener("loadend", () => button.removeAttribute("aria-busy"));
  document.getElementById("answer")?.replaceChildren();
});
document.addEventListener("acted", () => {
  const reason = document.getElementById("act-reason");
  if (reason) reason.value = "";
});

document.addEventListener("change", ({ target }) => {
  if (target.matches("[data-selects-all]")) {
    for (const box of target.closest("table").querySelectorAll("tbody input[type=checkbox]")) box.checked = target.checked;
  }
});

// "Tick all" says whether every row is ticked. "All that match" was a choice about the filter as it was.
function syncTickAll() {
  const all = document.querySelector("[data-selects-all]");
  const boxes = [...(all?.closest("table").querySelectorAll("tbody input[type=checkbox]") ?? [])];
  if (all) all.checked = boxes.every((box) => box.checked);
}
for (const name of ["change", "htmx:afterSwap", "htmx:sseMessage"]) document.addEventListener(name, syncTickAll);
document.addEventListener("input", ({ target }) => {
  if (target.form?.id !== "filters") return;
  for (const box of document.querySelectorAll("#live input[type=checkbox]")) box.checked = false;
});

// A double click would otherwise send twice, and show the refusal of the second.
document.addEventListener("click", (event) => event.detail > 1 && event.target.closest("[form=act]") && event.preventDefault());
let lastSubmit = -Infinity;
document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (event.timeStamp - lastSubmit < 800) event.preventDefault();
  lastSubmit = event.timeStamp;
});

// On a phone the sections scroll sideways.
const section = document.querySelector(".sidebar [aria-current]");
if (section) section.parentElement.scrollLeft = section.offsetLeft - 120;
