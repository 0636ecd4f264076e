"""A short turn of scripts/fuzz.py, with the same inputs each time."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_mutated_samples_give_a_result_or_an_input_error():
    # The patience allows for kernels that are first compiled on the way.
    command = [sys.executable, ROOT / "scripts/fuzz.py", "--inputs", "60", "--patience", "120"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(": 60 inputs") == 19
