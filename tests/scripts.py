"""Python scripts that run in a process group of their own, which does not outlive the test."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import lpmdp

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


@contextlib.contextmanager
def script(folder, source, *arguments, **environment):
    (folder / "script.py").write_text(textwrap.dedent(source))
    environment["PYTHONPATH"] = str(Path(lpmdp.__file__).parents[1])
    with subprocess.Popen(
        [sys.executable, "script.py", *arguments],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="latin-1",
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
