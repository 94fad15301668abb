"""Run a script in a process of its own, forked from one that has already imported the libraries."""

import multiprocessing
import os
import resource
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from subprocess import CompletedProcess

from thrift import leave_out_extras

SERVER = multiprocessing.get_context("forkserver")
SERVER.set_forkserver_preload(
    ["neuraldensity.run.solve", "neuraldensity.run.evaluate", "neuraldensity.cli.main", "torch._dynamo"]
)


def _main(command, cwd, outputs, largest_file, in_full):
    if not in_full:
        leave_out_extras()
    os.chdir(cwd)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


class Launched:
    def __init__(self, command, cwd=None, largest_file=None, in_full=False):
        self.command, self._outputs = command, [tempfile.NamedTemporaryFile() for _ in range(2)]  # noqa: SIM115
        arguments = command, cwd or Path.cwd(), [file.name for file in self._outputs], largest_file, in_full
        self.process = SERVER.Process(target=_main, args=arguments)
        self.process.start()

    def finish(self):
        self.process.join(600)
        return CompletedProcess(self.command, self.process.exitcode, *(file.read().decode() for file in self._outputs))
