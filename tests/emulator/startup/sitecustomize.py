"""Python runs this at start-up if its folder is on PYTHONPATH. It installs the emulator when CuPy is first imported."""

import importlib.util
import os
import sys
from pathlib import Path


def _install():
    sys.path.append(str(Path(__file__).parents[2]))
    import emulator

    emulator.install(emulator.Settings.inherited())


class InstallWithCupy:
    """An import hook that finds no module, but has the emulator installed straight after CuPy's own start-up."""

    def find_spec(self, name, path=None, target=None):
        if name != "cupy":
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        if spec is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_install(module):
            execute(module)
            _install()

        spec.loader.exec_module = execute_and_install
        sys.meta_path.insert(0, self)  # since a search need not be followed by an import
        return spec


if "AARTGPU_EMULATOR" in os.environ:
    sys.meta_path.insert(0, InstallWithCupy())
