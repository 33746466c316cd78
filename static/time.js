// Times in the viewer's zone, and durations that tick.

const STYLES = {
  minute: { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" },
  second: { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit" },
};

function localiseTimes(root) {
  if (!root.querySelectorAll) return; // text
  for (const time of root.querySelectorAll("time[data-style]:not([data-local])")) {
    time.dataset.local = "";
    const date = new Date(time.dateTime);
    const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
    time.textContent = date.toLocaleString(undefined, { ...STYLES[time.dataset.style], year, hourCycle: "h23" });
  }
  for (const span of root.querySelectorAll("[data-elapsed]:not([data-moment])")) {
    span.dataset.moment = performance.now() - span.dataset.elapsed * 1000;
  }
}

function duration(seconds) {
  const whole = Math.floor;
  if (seconds < 60) return `${Math.round(seconds)} s`;
  if (seconds < 3600) return `${whole(seconds / 60)} min ${whole(seconds % 60)} s`;
  if (seconds < 86400) return `${whole(seconds / 3600)} h ${whole((seconds % 3600) / 60)} min`;
  return `${whole(seconds / 86400)} d ${whole((seconds % 86400) / 3600)} h`;
}

function tick() {
  for (const span of document.querySelectorAll("[data-moment]")) {
    const elapsed = (performance.now() - span.dataset.moment) / 1000;
    span.textContent = duration(span.dataset.elapsed < 0 ? Math.max(0, -elapsed) : elapsed);
  }
}

localiseTimes(document);
document.addEventListener("htmx:afterSwap", ({ target }) => localiseTimes(target));
setInterval(tick, 1000);
