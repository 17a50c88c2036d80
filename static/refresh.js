// Keeps #live current without moving the reader: quickly while work is under way, else once a minute.
(() => {
  let shown = document.getElementById("live").outerHTML;

  async function refresh() {
    const live = document.getElementById("live");
    try {
      const response = document.hidden ? null : await fetch(location.href);
      const page = response?.ok && new DOMParser().parseFromString(await response.text(), "text/html");
      const next = page && page.getElementById("live");
      if (next && next.outerHTML !== shown) {
        shown = next.outerHTML;
        swap(live, next);
      }
    } catch {
      // The server is away. The next round tries again.
    }
    schedule();
  }

  function swap(live, next) {
    const focused = live.contains(document.activeElement) && document.activeElement.getAttribute("href");
    const opened = [...live.querySelectorAll("details")].map((details) => details.open);
    next.querySelectorAll("details").forEach((details, index) => { details.open = opened[index] ?? false; });
    for (const chart of next.querySelectorAll(".chart")) {
      const drawn = document.getElementById(chart.id);
      if (drawn) {
        drawn.dataset.version = chart.dataset.version;
        chart.replaceWith(drawn);
      }
    }
    const { scrollX, scrollY } = window;
    live.replaceWith(next);
    window.scrollTo(scrollX, scrollY);
    if (focused) next.querySelector(`[href="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
    document.dispatchEvent(new Event("refreshed"));
  }

  function schedule() {
    setTimeout(refresh, document.getElementById("live").dataset.busy ? 1500 : 60000);
  }

  schedule();
})();
