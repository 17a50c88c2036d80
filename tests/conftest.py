import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share a process, as do all that use the session's server. Those that start servers go first."""
    groups = {}
    for item in items:
        shares_server = "server" in item.fixturenames and not hasattr(item.module, "server")
        groups.setdefault("server" if shares_server else item.path.stem, []).append(item)
    for name, group in groups.items():
        for item in group:
            item.add_marker(pytest.mark.xdist_group(name))
    by_weight = sorted(
        groups.values(), key=lambda group: not any({"up", "server"} & {*each.fixturenames} for each in group)
    )
    items[:] = [item for group in by_weight for item in group]
