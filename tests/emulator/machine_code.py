"""Read the symbols of loaded libraries, and send their functions elsewhere. This is for x86-64 Linux alone."""

import ctypes
import mmap
import re
import struct
import subprocess
from pathlib import Path

from .build import cached_file, shared_library

_RETURN_ZERO = b"\x31\xc0\xc3"  # xor eax, eax; ret
_redirected = []


def address_of(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def output_of(tool, *options, files):
    """Run a tool on binary files, and return what it prints. That is cached until one of them changes."""

    def run(path):
        path.write_bytes(subprocess.run([tool, *options, *files], capture_output=True, check=True).stdout)

    versions = [(str(file), Path(file).stat().st_size, Path(file).stat().st_mtime) for file in files]
    return cached_file((options, versions), ".txt", run).read_text()


def functions_of(module):
    """Give the address of every function of a loaded extension module, the unexported ones too, by its name."""
    symbols = output_of("nm", "--defined-only", files=[module.__file__])
    offsets = {name: int(offset, 16) for offset, name in re.findall(r"^(\w+) [tTwW] (\w+)$", symbols, re.MULTILINE)}
    exported = "PyInit_" + module.__name__.rpartition(".")[2]
    if exported not in offsets:
        raise OSError(f"{module.__file__} has been stripped of its symbols")
    base = address_of(ctypes.CDLL(module.__file__)[exported]) - offsets[exported]
    return {name: base + offset for name, offset in offsets.items()}


def imported_functions(files):
    """List the functions that these libraries take from others."""
    return set(re.findall(r" U (\w+)@", output_of("nm", "-D", "-u", files=files)))


def load_empty_library(soname, names):
    """Load a library of functions that only trap, and give their addresses. Later requests for `soname` find it."""
    breakpoints = ".fill 16, 1, 0xcc"
    source = "".join(f'asm(".text; .globl {n}; .type {n}, @function; {n}: {breakpoints}");\n' for n in sorted(names))
    # NVIDIA's libraries give each symbol their soname as its version, and the loader insists on it.
    library = ctypes.CDLL(shared_library(source, f"-Wl,-soname,{soname},--default-symver"))
    return {name: address_of(library[name]) for name in names}


def _overwrite(address, code):
    page = address - address % mmap.PAGESIZE
    protection = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    if ctypes.CDLL(None).mprotect(ctypes.c_void_p(page), ctypes.c_size_t(address + len(code) - page), protection):
        raise OSError("this system forbids writable code")
    ctypes.memmove(address, code, len(code))


def redirect(address, target):
    """Make the function at `address` jump straight to the one at `target`."""
    _overwrite(address, b"\x48\xb8" + struct.pack("<Q", target) + b"\xff\xe0")  # movabs rax, target; jmp rax
    _redirected.append(address)


def silence_redirected():
    """Make every redirected function do nothing, and report success."""
    for address in _redirected:
        _overwrite(address, _RETURN_ZERO)
