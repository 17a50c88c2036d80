from typing import Any

from fleet.management._compiling import compile_all
from fleet.management.base import StandaloneCommand


class Command(StandaloneCommand):
    compiles = True
    help = "Compile the numerical code now, so that no first diagnosis waits for it. `make install` does this."

    def handle(self, *args: Any, **options: Any) -> None:
        compile_all()
