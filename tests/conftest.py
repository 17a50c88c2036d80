import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share a process, as do all that use the session's server."""
    groups = {}
    for item in items:
        shares_server = "server" in item.fixturenames and not hasattr(item.module, "server")
        groups.setdefault("server" if shares_server else item.path.stem, []).append(item)
    for name, group in groups.items():
        for item in group:
            item.add_marker(pytest.mark.xdist_group(name))
    items[:] = [item for group in sorted(groups.values(), key=_lightness) for item in group]


def _lightness(group):
    """The slowest go first, so that no process is left alone with one at the end."""
    if any({"up", "server"} & {*each.fixturenames} for each in group):
        return 0
    return 1 if {"simulator", "detectors", "workers"} & {*group[0].path.parts[-2:]} else 2
