"""Run Python with the emulated GPU: `python tests/emulator script.py` or `python tests/emulator -m aartgpu doctor`.

The variable AARTGPU_EMULATOR may hold settings as JSON, such as {"gpus": 1, "watch_races": true}.
"""

import os
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parent.parent)

from emulator import Settings, why_unavailable  # noqa: E402

if reason := why_unavailable():
    sys.exit(f"the emulator cannot run: {reason}")
try:
    settings = Settings.inherited()
except (TypeError, ValueError) as error:
    sys.exit(f"AARTGPU_EMULATOR must be a JSON object with fields of emulator.Settings: {error}")
os.execve(sys.executable, [sys.executable, *sys.argv[1:]], os.environ | settings.environment())
