"""Where the templates and the static files are."""

from importlib.util import find_spec
from pathlib import Path

# A wheel carries them inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE if (_PACKAGE / "templates").is_dir() else _PACKAGE.parent
TEMPLATES, STATIC = _ROOT / "templates", _ROOT / "static"
TEMPLATE_BUILTINS = [
    "fleet.templatetags.display",
    "django.templatetags.static",
    "django.contrib.humanize.templatetags.humanize",
]


def plotly_folder() -> Path:
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).parent / "package_data"
