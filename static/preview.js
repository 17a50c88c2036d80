// Shows how the chosen files would be understood or sorted, again after each correction.
(() => {
  const form = document.querySelector("form[data-preview]");
  const preview = document.getElementById("preview");
  const chooser = form.querySelector("input[type=file]");
  const gated = form.querySelector("button[data-after-preview]");
  let underWay;

  // A list in the preview fills the form's field. With only one of its ends chosen, a block is that one column.
  function fill(picker) {
    const role = picker.dataset.fills;
    const ends = [...preview.querySelectorAll(`[data-fills="${role}"]`)].map(({ value }) => value).filter((end) => end.startsWith("#"));
    form.elements[role].value = picker.value.startsWith("#") ? ends.sort((a, b) => a.slice(1) - b.slice(1)).join("-") : picker.value;
  }

  async function show({ target }) {
    if (target.dataset.fills) fill(target);
    if (target.type === "checkbox" || !chooser.files.length) return;
    if (gated) gated.disabled = true;
    underWay?.abort();
    const { signal } = (underWay = new AbortController());
    if (target.type === "file") preview.textContent = "Reading...";
    try {
      const response = await fetch(form.dataset.preview, { method: "POST", body: new FormData(form), signal });
      if (response.status === 400) throw new Error(new DOMParser().parseFromString(await response.text(), "text/html").querySelector(".card [role=alert]").textContent.replace(/\.$/, ""));
      if (!response.ok || response.redirected) throw new Error("the server refused it; reload the page");
      preview.innerHTML = await response.text();
      if (gated) gated.disabled = !preview.querySelector("[data-matched]");
      else if (preview.querySelector(".error")) form.querySelector("details").open = true;
      if (target.dataset.fills) document.getElementById(target.id)?.focus({ preventScroll: true });
      document.dispatchEvent(new Event("refreshed"));
    } catch (error) {
      if (!signal.aborted) preview.textContent = `No preview: ${error.message}.`;
    }
  }

  form.addEventListener("change", show);
  show({ target: chooser }); // it may have been chosen while the scripts loaded
})();
