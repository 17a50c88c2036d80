"""Loaded before Django's settings: the tests get a home of their own, and never touch outside services."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings

from fleet._collector import collect_seldom
from fleet.running.embedded._programs import POSTGRES, VALKEY, folder_of
from fleet.running.home import configure_numerics, run_folder

for name in [name for name in os.environ if name.startswith("PACKWARDEN_") or name in ("DATABASE_URL", "BROKER_URL")]:
    del os.environ[name]
# The many homes of a run share one PostgreSQL and one Valkey, as if they were the machine's own.
os.environ["PACKWARDEN_HOME"] = str(Path(__file__).parent.parent / ".pytest_cache" / "home")
os.environ["PATH"] = os.pathsep.join([os.environ["PATH"], *{str(folder_of(each)) for each in (POSTGRES, VALKEY)}])
os.environ["PACKWARDEN_HOME"] = tempfile.mkdtemp(prefix="packwarden-tests-")
os.environ["NUMBA_CACHE_DIR"] = str(Path(sys.prefix) / "packwarden-compiled")
os.environ["DJANGO_ALLOW_ASYNC_UNSAFE"] = "1"  # Playwright keeps an event loop in the main thread
collect_seldom()
configure_numerics()
atexit.register(shutil.rmtree, os.environ["PACKWARDEN_HOME"], ignore_errors=True)
atexit.register(shutil.rmtree, run_folder(), ignore_errors=True)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
