import argparse
import os
from importlib import import_module

from fleet.home import configure_numerics

NAMES = ("simulating", "reading", "sudden", "history", "latency")


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure speed and memory. Run it on an idle machine.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)} (default: all)")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    for name in ("DATABASE_URL", "BROKER_URL"):
        os.environ.pop(name, None)  # never load a real installation
    configure_numerics()
    for name in names:
        for what, figure in import_module(f"benchmarks.{name}").run():
            print(f"{name:11} {what}: {figure}", flush=True)


main()
