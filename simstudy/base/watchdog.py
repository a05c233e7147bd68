"""watchdog.py PID FOLDER: when its input closes, end that process with its children, and remove the folder.

The system closes that input when the process that holds it ends, even by a signal that allows it no last word.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys

if __name__ == "__main__":
    sys.stdin.buffer.read()
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", sys.argv[1]], check=False)
        else:
            os.killpg(int(sys.argv[1]), signal.SIGKILL)
    shutil.rmtree(sys.argv[2], ignore_errors=True)
