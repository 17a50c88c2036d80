// Shows how the chosen file would be understood, again after each correction.
(() => {
  const form = document.querySelector("form[data-preview]");
  const preview = document.getElementById("preview");
  let underWay;

  // A list in the preview fills the form's field. A block of columns needs both of its ends.
  function fill(picker) {
    const role = picker.dataset.fills;
    const ends = [...preview.querySelectorAll(`[data-fills="${role}"]`)].map(({ value }) => value);
    const isSpan = ends.length > 1 && picker.value.startsWith("#");
    if (isSpan && !ends.every((end) => end.startsWith("#"))) return false;
    form.elements[role].value = isSpan ? ends.sort((a, b) => a.slice(1) - b.slice(1)).join("-") : picker.value;
    return true;
  }

  async function show({ target }) {
    if (target.dataset.fills && !fill(target)) return;
    if (target.type === "checkbox" || !form.elements.file.files.length) return;
    underWay?.abort();
    const { signal } = (underWay = new AbortController());
    if (target.type === "file") preview.textContent = "Reading the file...";
    try {
      const response = await fetch(form.dataset.preview, { method: "POST", body: new FormData(form), signal });
      if (!response.ok || response.redirected) throw new Error("the server refused it; reload the page");
      preview.innerHTML = await response.text();
      if (preview.querySelector(".error")) form.querySelector("details").open = true;
      if (target.dataset.fills) document.getElementById(target.id)?.focus({ preventScroll: true });
      document.dispatchEvent(new Event("refreshed"));
    } catch (error) {
      if (!signal.aborted) preview.textContent = `No preview: ${error.message}.`;
    }
  }

  form.addEventListener("change", show);
  show({ target: form.elements.file }); // it may have been chosen while the scripts loaded
})();
