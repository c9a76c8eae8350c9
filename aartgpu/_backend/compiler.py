"""Build kernel source with the host's C++ compiler, and cache the result."""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .._core.errors import BackendError
from .notice import compiling

_FLAGS = (
    "-std=c++17",
    "-O2",
    "-ftree-vectorize",
    "-fPIC",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-fvisibility=hidden",
    "-DAG_NATIVE",
)
_INSTALL = "install g++ or clang++, or name a compiler in AARTGPU_CXX"
_DIGEST_BYTES = 32


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise BackendError(f"cannot read {variable}={os.environ[variable]!r}: {error}") from None


def _run(command: list[str], source: str) -> str:
    try:
        done = subprocess.run(command, input=source, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise BackendError(f"cannot start the C++ compiler {command[0]!r} ({error.strerror}): {_INSTALL}") from None
    if done.returncode:
        raise BackendError(f"the C++ compiler {command[0]!r} failed: {done.stderr.strip()[:1500]}\n{_INSTALL}")
    return done.stdout


@cache
def private_folder() -> Path:
    """Give a temporary folder that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="aartgpu-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cache_folder() -> Path:
    """Give the folder in which compiled kernels are kept."""
    if chosen := os.environ.get("AARTGPU_CACHE"):
        return Path(chosen).absolute()
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "aartgpu"
    except RuntimeError:  # no home folder at all
        return private_folder()


def _is_intact(path: Path) -> bool:
    """Check the digest at the end of a cached library, since loading a truncated one would kill the process."""
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


@dataclass(frozen=True)
class Compiler:
    """The host's C++ compiler, with its flags."""

    command: tuple[str, ...]
    macros: str  # predefined ones: they spell out the compiler's version and the CPU's features

    @classmethod
    def find(cls) -> "Compiler":
        found = [name for name in ("g++", "clang++", "c++") if shutil.which(name)]
        program = _words("AARTGPU_CXX") or _words("CXX") or found[:1]
        if not program:
            raise BackendError(f"no C++ compiler was found: {_INSTALL}")
        this_cpu = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
        command = [*program, *_FLAGS, *(_words("AARTGPU_CXXFLAGS") or [this_cpu])]
        macros = _run([*command, "-dM", "-E", "-x", "c++", "-"], "")
        return cls(tuple(command), "\n".join(sorted(macros.splitlines())))

    def describe(self) -> str:
        version = self.macros.partition("#define __VERSION__ ")[2].partition("\n")[0].strip('"')
        sets = {
            "__AVX512DQ__": "AVX-512",
            "__AVX2__": "AVX2",
            "__AVX__": "AVX",
            "__SSE2__": "SSE2",
            "__ARM_NEON": "NEON",
        }
        simd = next((name for macro, name in sets.items() if macro in self.macros), "generic vectors")
        return f"{Path(self.command[0]).name} {version}, {simd}"

    def load(self, name: str, source: str) -> ctypes.CDLL:
        """Load the library of this source, which is built if need be. Calls into it release the GIL."""
        key = hashlib.sha256("\0".join([source, *self.command, self.macros, *platform.libc_ver()]).encode())
        file_name = f"{name.replace('/', '-')}-{key.hexdigest()[:24]}.so"
        try:
            return self._load_or_build(cache_folder() / file_name, source)
        except OSError:  # a read-only, full or no-exec home folder
            pass
        try:
            return self._load_or_build(private_folder() / file_name, source)
        except OSError as error:
            raise BackendError(
                f"cannot keep compiled kernels ({error}): set AARTGPU_CACHE to a writable folder"
            ) from None

    def _load_or_build(self, path: Path, source: str) -> ctypes.CDLL:
        if not _is_intact(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory() as building, tempfile.TemporaryDirectory(dir=path.parent) as staging:
                built = Path(building) / path.name
                staged = Path(staging) / path.name
                with compiling("CPU"):
                    _run([*self.command, "-Wno-psabi", "-shared", "-x", "c++", "-", "-o", str(built)], source)
                content = built.read_bytes()
                staged.write_bytes(content + hashlib.sha256(content).digest())
                staged.replace(path)
        return ctypes.CDLL(str(path))
