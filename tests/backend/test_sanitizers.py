"""No kernel reads or writes outside its arrays. The emulator does not know where an array ends, but these builds do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.helpers import ROOT

pytestmark = pytest.mark.slow


def run_sanitized(*words):
    if not shutil.which("g++"):
        pytest.skip("g++ is not installed")
    runtimes = [
        subprocess.run(["g++", f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(runtimes[0]).is_file():
        pytest.skip("g++ has no AddressSanitizer here")
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", "support.sanitized", *words]
    return subprocess.run(command, cwd=ROOT / "tests", env=environment, capture_output=True, text=True)


def test_every_entry_point_is_clean_under_the_sanitizers():
    done = run_sanitized()
    assert done.returncode == 0, done.stderr[-4000:]
    assert done.stdout.strip() == "never launched: []"


@pytest.mark.parametrize(("kernel", "access"), [("read_past", "READ"), ("write_past", "WRITE")])
def test_the_sanitizers_see_a_step_past_the_end(kernel, access):
    report = run_sanitized(kernel).stderr
    assert "heap-buffer-overflow" in report and f"{access} of size 4" in report
