"""Under MOMENTI_NO_SKIPS no test can skip for want of a package."""

import os
import subprocess
import sys

import pytest

from .making import ROOT

SKIPPING = {
    "in a test": "def test_it():\n    pytest.importorskip('not_installed_anywhere')",
    "in a module": "pytest.importorskip('not_installed_anywhere')",
    "by a mark": "@pytest.mark.skipif(True, reason='it is not installed')\ndef test_it():\n    pass",
}


@pytest.mark.parametrize("where", SKIPPING)
def test_a_skip_becomes_a_failure(tmp_path, where):
    (tmp_path / "test_skipping.py").write_text(f"import pytest\n{SKIPPING[where]}\n")
    (tmp_path / "test_passing.py").write_text("def test_it():\n    pass\n")
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-p", "no:cacheprovider", "-q", tmp_path]
    for setting in ("", "1"):
        done = subprocess.run(command, cwd=ROOT, env=os.environ | {"MOMENTI_NO_SKIPS": setting}, capture_output=True)
        assert (done.returncode != 0) == (b"MOMENTI_NO_SKIPS is set" in done.stdout) == bool(setting)
