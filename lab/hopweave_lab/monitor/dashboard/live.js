// Fetches the panels once a second. The server draws them, and has escaped every name in them.
"use strict";

const choice = { fate: "", packet: "" };
const drawn = new Map();
let latest = 0;
let timer;

// A panel stands still while someone aims at it, or its rows would move under the pointer.
function inUse(panel) {
  const hovered = matchMedia("(hover: hover)").matches && panel.matches(":hover");
  return "holds" in panel.dataset && (hovered || panel.querySelector(":focus-visible"));
}

function markChoice() {
  for (const key of Object.keys(choice)) {
    for (const button of document.querySelectorAll(`button[data-${key}]`)) {
      button.setAttribute("aria-pressed", button.dataset[key] === choice[key]);
    }
  }
}

async function refresh() {
  const request = ++latest;
  clearTimeout(timer);
  let panels = null;
  try {
    const query = new URLSearchParams(choice);
    const response = await fetch(`panels?${query}`, { signal: AbortSignal.timeout(10000) });
    if (response.ok) panels = await response.json();
  } catch {
    // The page says so below, and tries again.
  }
  if (request !== latest) return;
  document.body.classList.toggle("stale", !panels);
  for (const [id, markup] of Object.entries(panels ?? {})) {
    const panel = document.getElementById(id);
    if (markup !== drawn.get(id) && !inUse(panel)) {
      panel.innerHTML = markup;
      drawn.set(id, markup);
    }
  }
  markChoice();
  timer = setTimeout(refresh, 1000);
}

document.addEventListener("click", (event) => {
  const { fate, packet } = event.target.closest("button")?.dataset ?? {};
  if (fate !== undefined) choice.fate = fate;
  else if (packet !== undefined) choice.packet = packet === choice.packet ? "" : packet;
  else return;
  markChoice();
  refresh();
});

refresh();
