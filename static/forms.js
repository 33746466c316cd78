// Small helps for forms, all of which also work without them.

document.addEventListener("htmx:afterSwap", ({ target }) => {
  const field = document.querySelector(`[aria-describedby="${CSS.escape(target.id)}"]`);
  field?.setAttribute("aria-invalid", Boolean(target.querySelector(".bad")));
  showConnected(true);
});

// htmx shows nothing for a request that fails.
document.addEventListener("htmx:sendError", () => showConnected(false));
document.addEventListener("htmx:responseError", ({ detail }) => {
  if (detail.xhr.status === 401) location.reload();
  else showConnected(false);
});

document.addEventListener("change", ({ target }) => {
  if (target.matches("[data-selects-all]")) {
    for (const box of target.closest("table").querySelectorAll("tbody input[type=checkbox]")) box.checked = target.checked;
  }
});

// A double click would otherwise send twice, and show the refusal of the second.
let lastSubmit = -Infinity;
document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (event.timeStamp - lastSubmit < 800) event.preventDefault();
  lastSubmit = event.timeStamp;
});

// On a phone the sections scroll sideways.
const section = document.querySelector(".sidebar [aria-current]");
if (section) section.parentElement.scrollLeft = section.offsetLeft - 120;
