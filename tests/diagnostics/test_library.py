"""The library's page is true: its examples run, and it lists just the names that the package offers."""

import re
import subprocess
import sys

import diagnostics
from diagnostics import PackSpec, diagnose, findings_table, soc_deviation_table
from tests.logs import collapsing, resting
from tests.releases import offered


def test_the_examples_run_in_a_python_with_no_settings(tmp_path, monkeypatch):
    examples = re.findall(r"```python\n(.*?)```", (offered.ROOT / "docs/library.md").read_text(), re.DOTALL)
    monkeypatch.delenv("DJANGO_SETTINGS_MODULE")
    monkeypatch.setenv("PYTHONPATH", str(offered.ROOT))
    run = subprocess.run([sys.executable, "-c", "\n".join(examples)], cwd=tmp_path, capture_output=True, text=True)
    assert (len(examples), run.stderr) == (5, "") and "self-discharge above" in run.stdout


def test_the_page_lists_what_the_package_offers():
    listed = offered.documented_names()
    assert {name.removeprefix("diagnostics:") for name in listed} == {*diagnostics.__all__, "fleet.notebook:figures"}
    assert all(offered.find(name) for name in listed) and set(listed) < offered.python_names().keys()


def test_tables_keep_their_columns_when_they_are_empty():
    quiet, burnt = (diagnose(log, PackSpec(capacity_ah=50)) for log in (resting(), collapsing()))
    assert (len(findings_table(quiet)), findings_table(quiet).schema) == (0, findings_table(burnt).schema)
    assert findings_table(burnt)["since"][0].timestamp() == collapsing().time_s[200]
    assert soc_deviation_table(quiet).columns == ["time", "cell", "soc_deviation_percent"]
