"""Errors, warnings, progress and Ctrl-C, as a terminal user should meet them."""

import contextvars
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import click

from lpmdp.errors import Error, collected_warnings
from lpmdp.support import progress

# Exit statuses besides 0, 1 (an error) and 2 (wrong usage).
CHECK_FAILED = 3
INTERRUPTED = 130

Result = TypeVar("Result")


class Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            # A console that lacks a letter of a label should still get the numbers.
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        with collected_warnings() as warnings:
            try:
                return super().invoke(context)
            except Error as error:
                raise click.ClickException(str(error)) from None
            except MemoryError:
                raise click.ClickException("Out of memory. Use a smaller model.") from None
            except KeyboardInterrupt:
                click.echo("\nInterrupted.", err=True)
                context.exit(INTERRUPTED)
            finally:
                for message in dict.fromkeys(warnings):
                    click.echo(f"Warning: {message}", err=True)


def watched(job: Callable[[], Result]) -> Result:
    """Run a job that writes no files, showing its progress on a terminal.

    It runs in a thread, because compiled code does not notice Ctrl-C until it returns.
    """
    from tqdm import tqdm

    outcome: dict[str, Any] = {}
    stage = ["starting"]

    def work() -> None:
        try:
            with progress.listening(lambda text: stage.__setitem__(0, text)):
                outcome["result"] = job()
        except BaseException as error:
            outcome["error"] = error

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    style: dict[str, Any] = {"bar_format": "{elapsed} {desc}", "delay": 1, "miniters": 0}
    try:
        with tqdm(disable=None, leave=False, **style) as line:
            thread.start()
            while thread.is_alive():
                thread.join(0.2)
                line.set_description_str(stage[0], refresh=False)
                line.update(0)
    except KeyboardInterrupt:
        click.echo("\nInterrupted.", err=True)
        # A normal exit would tear down the libraries under the running thread.
        os._exit(INTERRUPTED)
    if "error" in outcome:
        raise outcome["error"]
    return outcome["result"]
