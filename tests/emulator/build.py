"""Compile C++ into shared libraries, which are cached between runs."""

import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

import filelock

CACHE_VARIABLE = "AARTGPU_EMULATOR_CACHE"  # by which a new process shares its parent's, whatever its own home is


@cache
def cache_folder():
    """Return the folder of all that the emulator compiles. It lies in aartgpu's cache, without importing aartgpu."""
    if inherited := os.environ.get(CACHE_VARIABLE):
        return Path(inherited)
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("AARTGPU_CACHE") or home / "aartgpu").absolute() / "emulator"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_file(key, suffix, make):
    """Return the path of the file for `key`. If there is none, one process calls `make(path)` while the others wait."""
    path = cache_folder() / (hashlib.sha256(repr(key).encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        with filelock.FileLock(path.with_suffix(".lock")):
            if not path.exists():
                make(path.with_suffix(".part"))
                path.with_suffix(".part").replace(path)
    return path


@cache
def _text_of_headers(folder):
    return [path.read_text() for path in sorted(folder.glob("*.h"))]


def shared_library(source, *flags, headers=None):
    """Compile `source` with g++, and return the library's path. It may include the files in the folder `headers`."""

    def compile_to(path):
        includes = [f"-I{headers}"] if headers else []
        command = ["g++", "-std=c++17", "-w", "-shared", "-fPIC", *flags, *includes, "-x", "c++", "-", "-o", path]
        environment = os.environ | {"LD_PRELOAD": ""}  # a sanitizer in this process must not watch the compiler
        done = subprocess.run(command, input=source, text=True, capture_output=True, env=environment)
        if done.returncode:
            raise RuntimeError(f"g++ failed:\n{done.stderr[:2000]}")

    return str(cached_file((source, flags, headers and _text_of_headers(headers)), ".so", compile_to))
