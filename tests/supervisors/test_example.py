import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "supervised_counter.py"


def test_the_example_survives_its_crash():
    result = subprocess.run([sys.executable, EXAMPLE], capture_output=True, text=True, check=True)
    assert result.stdout == "total 7, restarts 1\n"
    assert result.stderr.startswith("actor 'counter' crashed on Add: ValueError")
