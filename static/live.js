// When #live is connected, and to what. htmx does the swapping: see #stream in templates/console.html.
//
// A browser allows six connections to a host over all its tabs. So only a few visible tabs hold a stream,
// and the others poll. The page's own address answers with either.

const STREAMS = 3;
const POLL_MS = 1500;
const SILENCE_MS = 25000; // the server speaks every ten seconds

const swapper = document.getElementById("stream");
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// What htmx's SSE extension listens to. It outlasts the real connections, so the extension never reconnects by itself.
const updates = Object.assign(new EventTarget(), { close() {} });
htmx.createEventSource = () => updates;

function showConnected(connected) {
  document.getElementById("connection").hidden = connected;
}

// A reload leads to the sign-in page, but would lose what has been typed. Sending the form keeps it.
function onSessionEnded() {
  const fields = document.querySelectorAll("form[method=post] :is(input[type=text], textarea)");
  if ([...fields].some((field) => field.value)) document.getElementById("session-ended").hidden = false;
  else location.reload();
}

document.addEventListener("htmx:afterRequest", ({ detail: { xhr, elt } }) => {
  if (xhr.status === 401) onSessionEnded();
  else if (xhr.status === 403 && elt === swapper) location.reload(); // to the page that says why not
  else if (xhr.status) showConnected(xhr.status < 400 || Boolean(xhr.getResponseHeader("HX-Retarget")));
});
for (const name of ["htmx:sendError", "htmx:timeout"]) document.addEventListener(name, () => showConnected(false));

// A poll that a filter has overtaken is of the list as it was.
document.addEventListener("htmx:beforeSwap", ({ detail }) => {
  if (detail.requestConfig?.elt === swapper && detail.xhr.responseURL !== location.href.split("#")[0]) detail.shouldSwap = false;
});

// Resolves when the stream breaks or falls silent, the tab is hidden, its address changes, or a request fails.
function stream() {
  return new Promise((resolve) => {
    const source = new EventSource(location.href);
    const listeners = new AbortController();
    let silence;
    const end = () => {
      clearTimeout(silence);
      listeners.abort();
      source.close();
      resolve();
    };
    const heard = () => {
      clearTimeout(silence);
      silence = setTimeout(end, SILENCE_MS);
    };
    source.addEventListener("update", (event) => {
      heard();
      updates.dispatchEvent(new MessageEvent("update", { data: JSON.parse(event.data) }));
      showConnected(true);
    });
    source.addEventListener("trouble", () => (heard(), showConnected(false)));
    source.addEventListener("alive", heard);
    source.addEventListener("error", end);
    for (const name of ["visibilitychange", "pagehide", "htmx:replacedInHistory", "htmx:sendError"]) {
      addEventListener(name, end, { signal: listeners.signal });
    }
    heard();
  });
}

async function streamIfThereIsRoom() {
  if (!navigator.locks) return stream(); // plain HTTP, away from localhost
  for (let slot = 0; slot < STREAMS; slot++) {
    const used = await navigator.locks.request(`stream-${slot}`, { ifAvailable: true }, async (lock) => {
      if (lock) await stream();
      return Boolean(lock);
    });
    if (used) return;
  }
}

async function keepCurrent() {
  for (;;) {
    while (document.hidden) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
    await streamIfThereIsRoom();
    if (document.hidden) continue;
    await sleep(200); // leaving the page also breaks the stream, and is no reason to show a warning
    await htmx.ajax("GET", location.href, { source: swapper }).catch(() => showConnected(false));
    await sleep(POLL_MS);
  }
}

if (swapper) document.addEventListener("DOMContentLoaded", keepCurrent); // after htmx has begun to listen
