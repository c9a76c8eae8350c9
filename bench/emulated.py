"""Run a measurement in a process that has the emulated GPU of tests/emulator. Needs: pip install ".[test,emulator]"."""

import sys
from pathlib import Path

from measure import isolated

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import emulator


def _with_emulator(settings, function, arguments):
    emulator.install(emulator.Settings(gpus=1, **settings))
    return function(*arguments)


def on_emulator(function, *arguments, environment=(), **settings):
    """Return the dictionary that `function` gives. `settings` are those of `emulator.Settings`."""
    if reason := emulator.why_unavailable():
        sys.exit(f"the emulator cannot run: {reason}")
    return isolated(_with_emulator, settings, function, arguments, **dict(environment))
