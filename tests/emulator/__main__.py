"""python -m tests.emulator SCRIPT ARGS...  (or -m MODULE ARGS...) runs it with the emulated device in place."""

import runpy
import sys
from pathlib import Path

from . import install

if len(sys.argv) < 2:
    sys.exit(__doc__)
install()
if sys.argv[1] == "-m":
    sys.argv = sys.argv[2:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
else:
    sys.argv = sys.argv[1:]
    sys.path.insert(0, str(Path(sys.argv[0]).resolve().parent))
    runpy.run_path(sys.argv[0], run_name="__main__")
