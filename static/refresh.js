// Keeps #live current without moving the reader: quickly while work is under way, else twice a minute.
(() => {
  const live = () => document.getElementById("live");
  const comparable = (element) => element.outerHTML.replace(/name="csrfmiddlewaretoken" value="\w+"/g, "").replace(/ data-label="[^"]*"/g, "");
  let shown = comparable(live());
  let timer;

  // A swap would lose what was typed, and hand the form a version that its user has not seen.
  function inUse() {
    const fields = [...live().querySelectorAll("input:not([type=hidden]), textarea, select")];
    const selecting = !getSelection().isCollapsed && live().contains(getSelection().anchorNode);
    return selecting || fields.some((field) => isEdited(field) || field === document.activeElement);
  }

  async function refresh() {
    if (!document.hidden) {
      const response = await fetch(location.href).catch(() => null);
      const text = response?.ok ? await response.text().catch(() => "") : "";
      const next = new DOMParser().parseFromString(text, "text/html").getElementById("live");
      document.getElementById("out-of-date").hidden = Boolean(next);
      if (next && comparable(next) !== shown && !inUse()) {
        shown = comparable(next);
        swap(live(), next);
      } else if (next) {
        // These hold no field, so they can change while someone types.
        for (const part of next.querySelectorAll("[data-always-live]")) document.getElementById(part.id).replaceChildren(...part.childNodes);
      }
    }
    schedule();
  }

  function swap(old, next) {
    const focused = old.contains(document.activeElement) && document.activeElement;
    const twinsOf = (root) => [...root.querySelectorAll(focused.tagName)].filter((each) => each.getAttribute("href") === focused.getAttribute("href") && each.value === focused.value);
    const place = focused && twinsOf(old).indexOf(focused);
    const opened = [...old.querySelectorAll("details")].map((details) => details.open);
    next.querySelectorAll("details").forEach((details, index) => { details.open = opened[index] ?? details.open; });
    const { scrollX, scrollY } = window;
    for (const chart of next.querySelectorAll(".chart")) {
      const drawn = document.getElementById(chart.id);
      if (drawn) {
        drawn.dataset.version = chart.dataset.version;
        chart.replaceWith(drawn);
      }
    }
    old.replaceWith(next);
    window.scrollTo(scrollX, scrollY);
    if (focused) (twinsOf(next)[place] ?? twinsOf(next)[0])?.focus({ preventScroll: true });
    document.dispatchEvent(new Event("refreshed"));
  }

  function schedule() {
    clearTimeout(timer);
    timer = setTimeout(refresh, live().dataset.busy ? 2000 : 30000);
  }

  document.addEventListener("visibilitychange", refresh);
  schedule();
})();
