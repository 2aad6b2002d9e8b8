"""Shows this project's packages the standard library of Windows. Other packages keep the real one.

POSIX's names and modules are missing, an orphan keeps its parent's number, a thread that joins another
hears no signal, and a text file needs its encoding. SIGQUIT is Ctrl-Break, and SIGUSR2 closes the window.
"""

import builtins
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from types import SimpleNamespace

OURS = ("optimizer", "radio", "wpaircomp")
MISSING_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios", "tty", "zmq.auth.thread"}
NEW_PROCESS_GROUP, CLOSE_EVENT = 0x200, 2


class Module:
    def __init__(self, real, lacks=lambda name: False, **changes):
        vars(self).update(changes, _real=real, _lacks=lacks)

    def __getattr__(self, name):
        if self._lacks(name):
            raise AttributeError(f"on Windows, {self._real.__name__} has no {name}")
        return getattr(self._real, name)


def os_lacks(name):
    starts = ("fork", "register_at", "killpg", "sched_", "nice", "mkfifo", "sysconf", "uname", "wait3")
    return name.startswith(starts) or name.endswith(("uid", "gid", "sid", "priority", "loadavg", "NONBLOCK"))


def signal_lacks(name):
    functions = ("signal", "getsignal", "raise_signal", "default_int_handler", "Signals")
    return name not in (*functions, "SIGINT", "SIGTERM", "SIG_DFL", "SIG_IGN")


class Popen(subprocess.Popen):
    def __init__(self, *arguments, creationflags=0, **options):
        if refused := options.keys() & {"start_new_session", "process_group", "preexec_fn", "pass_fds"}:
            raise ValueError(f"{refused} is not supported on Windows")
        super().__init__(
            *arguments, process_group=0 if creationflags & NEW_PROCESS_GROUP else None, **options
        )


def wait_for_parent(parent, timeout):
    while os.getppid() == parent:
        time.sleep(0.02)


def close_window():
    signal.sigwait([signal.SIGUSR2])
    any(handler(CLOSE_EVENT) for handler in reversed(console_handlers))
    os._exit(58)


def deaf_join(thread, timeout=None, join=threading.Thread.join):
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT])
    try:
        join(thread, timeout)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def import_for_us(name, globals=None, locals=None, fromlist=(), level=0, real=builtins.__import__):
    if ((globals or {}).get("__package__") or "").partition(".")[0] in OURS:
        if name in MISSING_MODULES:
            raise ImportError(f"{name} cannot be used on Windows")
        if name in MODULES:
            return MODULES[name]
    return real(name, globals, locals, fromlist, level)


first_parent, console_handlers = os.getppid(), []
kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, add: console_handlers.append(handler))
MODULES = {
    "sys": Module(sys, platform="win32"),
    "os": Module(os, os_lacks, name="nt", getppid=lambda: first_parent),
    "signal": Module(signal, signal_lacks, SIGBREAK=signal.SIGQUIT),
    "subprocess": Module(subprocess, Popen=Popen, CREATE_NEW_PROCESS_GROUP=NEW_PROCESS_GROUP),
    "ctypes": Module(ctypes, WINFUNCTYPE=ctypes.CFUNCTYPE, windll=SimpleNamespace(kernel32=kernel32)),
    "_winapi": SimpleNamespace(
        SYNCHRONIZE=0x100000,
        INFINITE=0xFFFFFFFF,
        OpenProcess=lambda access, inherit, number: number,
        WaitForSingleObject=wait_for_parent,
    ),
}
builtins.__import__ = import_for_us
threading.Thread.join = deaf_join
warnings.filterwarnings("ignore", category=EncodingWarning)
warnings.filterwarnings("error", category=EncodingWarning, module="|".join(OURS))
signal.signal(signal.SIGQUIT, signal.SIG_DFL)  # a background job inherits "ignore"
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
threading.Thread(target=close_window, daemon=True).start()
