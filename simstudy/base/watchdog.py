"""A script that cleans up after a child process: `python watchdog.py PID FOLDER`.

It waits until its standard input closes. Then it kills the process PID with all its children, and removes FOLDER. The
operating system closes that input when the process that started the script ends, even if that process is killed.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time

if __name__ == "__main__":
    sys.stdin.buffer.read()
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", sys.argv[1]], check=False)
        else:
            os.killpg(int(sys.argv[1]), signal.SIGKILL)
    for _ in range(20):  # Windows cannot remove a file until the process that has it open has ended
        shutil.rmtree(sys.argv[2], ignore_errors=True)
        if not os.path.exists(sys.argv[2]):  # noqa: PTH110 - it never raises
            break
        time.sleep(0.1)
