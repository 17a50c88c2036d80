// A form that is refused, or interrupted by a sign-in, comes back with what was entered.
// The draft stays in this tab, and only until the next page. A password is never kept across a sign-in.
(() => {
  const { user } = document.body.dataset;
  const fieldsOf = (form) => [...form.elements].filter((each) => each.name && each.matches("input, textarea, select") && !["hidden", "file"].includes(each.type));
  const signature = (form) => [...new Set(fieldsOf(form).map((each) => (each.type === "checkbox" ? each.name : each.id || each.ariaLabel || each.name)))].join();
  // A ticked fault is known by its number, as its version may have changed.
  const keyOf = (field) => (field.type === "checkbox" ? `${field.name}=${field.value.split(":")[0]}` : field.name);

  window.isEdited = (field) => {
    if ("restored" in field.dataset) return true;
    if (field.options) return field.selectedIndex !== Math.max([...field.options].findIndex((each) => each.defaultSelected), 0);
    return field.type === "checkbox" ? field.checked !== field.defaultChecked : field.value !== field.defaultValue;
  };

  function save({ target: form, defaultPrevented }) {
    if (defaultPrevented || form.method !== "post" || form.closest("[data-interrupts]")) return;
    const entered = fieldsOf(form).filter(isEdited).map((field) => ({ key: keyOf(field), type: field.type, value: field.type === "checkbox" ? field.checked : field.value }));
    sessionStorage.draft = JSON.stringify({ user, path: location.pathname, form: signature(form), entered });
  }

  function restore(draft, refusals) {
    const form = [...document.forms].find((each) => signature(each) === draft.form);
    const refusedFaults = refusals.flatMap((each) => each.dataset.refusal.split(" ")).filter(Boolean).map((id) => `faults=${id}`);
    for (const field of form ? fieldsOf(form) : []) {
      const entry = draft.entered.find(({ key }) => key === keyOf(field));
      if (!entry || (field.name === "faults" && refusedFaults.length && !refusedFaults.includes(entry.key))) continue;
      field[field.type === "checkbox" ? "checked" : "value"] = entry.value;
      field.dataset.restored = "";
      document.getElementById("not-sent").hidden = !draft.wasInterrupted;
    }
  }

  const draft = JSON.parse(sessionStorage.draft ?? "null");
  const refusals = [...document.querySelectorAll("[data-refusal]")];
  sessionStorage.removeItem("draft");
  if (draft && document.querySelector("[data-interrupts]")) {
    sessionStorage.draft = JSON.stringify({ ...draft, wasInterrupted: true, entered: draft.entered.filter(({ type }) => type !== "password") });
  } else if (draft?.user === user && draft.path === location.pathname && (draft.wasInterrupted || refusals.length)) {
    restore(draft, refusals);
  }
  addEventListener("submit", save);
})();
