// Shows how the chosen file would be understood, again after each correction.
(() => {
  const form = document.querySelector("form[data-preview]");
  const preview = document.getElementById("preview");
  let underWay;

  async function show({ target }) {
    if (target.type === "checkbox" || !form.elements.file.files.length) return;
    underWay?.abort();
    const { signal } = (underWay = new AbortController());
    if (target.type === "file") preview.textContent = "Reading the file...";
    try {
      const response = await fetch(form.dataset.preview, { method: "POST", body: new FormData(form), signal });
      if (!response.ok || response.redirected) throw new Error("the server refused it; reload the page");
      preview.innerHTML = await response.text();
      if (preview.querySelector(".error")) form.querySelector("details").open = true;
      document.dispatchEvent(new Event("refreshed"));
    } catch (error) {
      if (!signal.aborted) preview.textContent = `No preview: ${error.message}.`;
    }
  }

  form.addEventListener("change", show);
  show({ target: form.elements.file }); // it may have been chosen while the scripts loaded
})();
