// Keeps #live current. The page's own address answers with a stream of that part, or with the part once.
//
// A browser allows six connections to a host over all its tabs. So only a few visible tabs hold a stream,
// and the others poll.

const STREAMS = 3;
const POLL_MS = 1500;
const SILENCE_MS = 25000; // the server speaks every ten seconds

const region = document.getElementById("live");
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function showConnected(connected) {
  document.getElementById("connection").hidden = connected;
}

function show(html) {
  const fresh = document.createElement("template");
  fresh.innerHTML = html;
  localiseTimes(fresh.content); // before the morph, so that text which has not changed is not touched
  Idiomorph.morph(region, [...fresh.content.childNodes], {
    morphStyle: "innerHTML",
    callbacks: {
      // What the viewer has typed, ticked or opened is theirs.
      beforeNodeMorphed: (node, next) =>
        !node.isEqualNode(next) && !node.matches?.("input:not([type=hidden]), textarea, select"),
      beforeAttributeUpdated: (name) => name !== "open",
    },
  });
  showConnected(true);
}

async function poll() {
  try {
    const response = await fetch(location.href, {
      headers: { "HX-Request": "true" },
      signal: AbortSignal.timeout(SILENCE_MS),
    });
    if ([401, 403].includes(response.status)) location.reload(); // which leads to sign-in, or says why not
    else if (response.ok) show(await response.text());
    else showConnected(false);
  } catch {
    showConnected(false);
  }
}

// Resolves when the stream breaks or falls silent, or the tab is hidden.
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
    source.addEventListener("update", (event) => (heard(), show(JSON.parse(event.data))));
    source.addEventListener("trouble", () => (heard(), showConnected(false)));
    source.addEventListener("alive", heard);
    source.addEventListener("error", end);
    document.addEventListener("visibilitychange", end, { signal: listeners.signal });
    addEventListener("pagehide", end, { signal: listeners.signal });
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
    await poll();
    await sleep(POLL_MS);
  }
}

if (region) keepCurrent();
