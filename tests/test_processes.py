"""The tests' own supply of ports."""

import subprocess
import sys
from pathlib import Path

from processes import free_port

HOLD_PORTS = """
import processes, sys
print(*[processes.free_port() for _ in range(1000)], flush=True)
sys.stdin.read()
"""


def test_no_port_is_given_twice_by_one_process_or_by_two():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD_PORTS], cwd=Path(__file__).parent, **pipes) as other:
        theirs = [int(port) for port in other.stdout.readline().split()]
        ours = [free_port() for _ in range(1000)]
    assert len(set(ours + theirs)) == 2000
