// What a live update leaves alone: whatever the viewer has typed, ticked, opened or closed, and what answers them.

const KEPT = "input:not([type=hidden]), textarea, select, [data-keep]";
const toggled = new WeakSet();

document.addEventListener("click", ({ target }) => {
  const summary = target.closest("summary");
  if (summary) toggled.add(summary.parentElement);
});

// When a button goes, as Pause does once it is pressed, the focus moves to the one in its place.
let focused = {};
const buttonsIn = (parent) => [...parent.querySelectorAll(":scope > .button")];
document.addEventListener("focusin", ({ target }) => {
  focused = { parent: target.parentElement, place: buttonsIn(target.parentElement).indexOf(target) };
});
function restoreFocus() {
  if (document.activeElement !== document.body) return;
  const next = focused.parent?.isConnected && buttonsIn(focused.parent)[focused.place];
  (next || document.getElementById("main")).focus({ preventScroll: true });
}

Object.assign(Idiomorph.defaults.callbacks, {
  beforeNodeAdded: (node) => void localiseTimes(node),
  beforeNodeRemoved(node) {
    if (node.contains(document.activeElement)) queueMicrotask(restoreFocus);
  },
  beforeNodeMorphed(node, next) {
    localiseTimes(next); // first, so that text which has not changed is not touched
    return !node.isEqualNode(next) && !node.matches?.(KEPT);
  },
  beforeAttributeUpdated(name, node, change) {
    if (name === "open") return change === "update" && !toggled.has(node); // it may open a phase, and closes none
    return name !== "aria-busy";
  },
});

// The step that the run is at, which for one with a run of its own is the innermost.
if (!location.hash && !scrollY) [...document.querySelectorAll("[aria-current=step]")].at(-1)?.scrollIntoView({ block: "nearest" });
