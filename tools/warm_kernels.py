"""Fork each chapter's kernel from a process that has already loaded what all chapters need.

Loading Python, SciPy, numba and Matplotlib afresh would be a fifth of the chapters' time. A fork is
still a process of its own, so no chapter sees what another did.
"""

import gc
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from importlib import import_module

import psutil

_MODULES = "ipykernel.debugger", "ipykernel.kernelapp", "ipywidgets", "pandas", "scipy.stats"
_SETTINGS = {
    # What a kernel sets for itself, too late for a Matplotlib that is already imported.
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    "PYDEVD_DISABLE_FILE_VALIDATION": "1",  # Or the debugger warns of frozen modules.
    # Or glibc returns each large array's memory to the system, which clears it for the next.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}


class _Kernel(psutil.Process):
    """A forked kernel, with what Jupyter asks of a ``subprocess.Popen``."""

    stdin = stdout = stderr = None

    def poll(self) -> int | None:
        return None if self.is_running() else 0


class Launcher(subprocess.Popen[str]):
    """The process that forks. It ends when its input is closed, and its kernels with it."""

    def __init__(self) -> None:
        command, pipe = [sys.executable, "-m", __name__], subprocess.PIPE
        super().__init__(command, stdin=pipe, stdout=pipe, env=_SETTINGS | os.environ, text=True)

    def launch_kernel(self, command: list[str], *, cwd: str, env: dict[str, str], **_: object):
        """Stand in for Jupyter's function of this name."""
        arguments = command[command.index("ipykernel_launcher") + 1 :]
        print(json.dumps([arguments, str(cwd), env]), file=self.stdin, flush=True)
        if not (pid := self.stdout.readline()):
            raise RuntimeError("the kernels' launcher has stopped: see its error output")
        return _Kernel(int(pid))


def _warm_up() -> None:
    """Import the common modules, and pay for the first filter and the first figure."""
    import matplotlib as mpl

    import fklib as fk
    from fklib import display as fd
    from fklib.display.book._output import render

    for name in _MODULES:
        import_module(name)
    model = fk.models.StochasticVolatility([0.2, -1.1, 0.4], rho=0.9, sigma=0.3, beta=1)
    for collect in None, repr:  # The compiled loop, and the one in Python.
        fk.particle_filter(model, n_particles=200, collect=collect, seed=0).mean()
    with mpl.rc_context():
        fd.use_style()
        fig, ax = fd.figure()
        ax.loglog([1e-4, 1e4], [1e-4, 1e4])
        render(fig)


def _become_kernel(arguments: list[str], cwd: str, env: dict[str, str]) -> None:
    from ipykernel.kernelapp import launch_new_instance

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.setsid()  # Before Jupyter hears of the kernel, since it will end its whole group.
    print(os.getpid(), flush=True)
    with open(os.devnull, "r+") as nowhere:
        for stream in range(3):
            os.dup2(nowhere.fileno(), stream)
    os.chdir(cwd)
    os.environ.update(env)
    launch_new_instance(arguments, parent_handle=os.getppid())


def _reap(*_: object) -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def main() -> None:
    """Fork a kernel for each line of input."""
    # Figures are many small objects, which the collector would search too often.
    gc.set_threshold(100_000)
    _warm_up()
    gc.freeze()
    signal.signal(signal.SIGCHLD, _reap)
    for request in sys.stdin:
        if os.fork() == 0:
            _become_kernel(*json.loads(request))
            return


if __name__ == "__main__":
    main()
