// Shows when the status page cannot ask for news. htmx goes on asking.

document.addEventListener("htmx:afterRequest", ({ detail }) => {
  document.getElementById("connection").hidden = Boolean(detail.successful);
});
