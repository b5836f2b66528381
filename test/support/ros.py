"""Real ROS processes for tests: a domain of one's own on loopback, processes that end with the test, and a node."""

import atexit
import contextlib
import functools
import importlib.util
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from typing import ClassVar

import pytest

from quat_ici_ros.nodes.processes import Process, simulation_environment

PATIENCE_S = 60.0  # only a failing test waits this long
CRASHES = [-signal.SIGABRT, -signal.SIGBUS, -signal.SIGSEGV]


def require_ros():
    """Skips the test, or the module if called at its top, unless rclpy and the generated messages are there."""
    if importlib.util.find_spec("rclpy") is None:
        pytest.skip("needs ROS 2: rclpy is not installed", allow_module_level=True)
    pytest.importorskip("quat_ici_ros.msg", reason="needs the generated messages: build the package first")


@contextlib.contextmanager
def free_domain():
    """A ROS domain that no other test on this machine holds. The lock is a socket, so it dies with its process."""
    for offset in range(50):
        domain = 50 + (os.getpid() + next(_TICKETS) + offset) % 50
        with socket.socket(socket.AF_UNIX) as lock:
            try:
                lock.bind(f"\0quat_ici_ros_test_domain_{domain}")
            except OSError:
                continue
            yield domain
            return
    raise RuntimeError("all ROS domains from 50 to 99 are held by other tests")


_TICKETS = iter(range(10**9))


@functools.cache
def _bytecode_folder():
    """Where no bytecode may be left behind, every node would otherwise spend a second compiling its imports."""
    folder = tempfile.mkdtemp(prefix="quat-ici-bytecode-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


class Child:
    """A process in a session of its own, with its output in a file."""

    def __init__(self, command, environment, **options):
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `end`)
        self.process = subprocess.Popen(
            [str(word) for word in command],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            **options,
        )
        self.pid = self.process.pid

    @property
    def output(self):
        return os.pread(self._log.fileno(), 1 << 24, 0).decode(errors="replace")

    @property
    def running(self):
        return self.process.poll() is None

    @property
    def crashed(self):
        status = self.process.poll()
        return status in CRASHES or (status == 1 and "Traceback" in self.output)

    def account(self):
        """What a failed test shows of it: a title and a text."""
        state = "running" if self.running else f"exit status {self.process.returncode}"
        return f"process {self.pid}, {state}", f"{' '.join(self.process.args)}\n{self.output}"

    def wait(self, timeout_s=PATIENCE_S):
        return self.process.wait(timeout_s)

    def interrupt(self, timeout_s=PATIENCE_S):
        """Ctrl-C, as a terminal sends it: to the whole group. Returns the exit status."""
        os.killpg(self.pid, signal.SIGINT)
        return self.wait(timeout_s)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def end(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self.process.wait()
        self._log.close()


class Ros:
    """`with Ros() as ros`: start processes, talk to them through `ros.node`, and wait on conditions."""

    open: ClassVar[list["Ros"]] = []  # a failed test shows their processes' output

    def __init__(self, executor_type=None):
        self._executor_type = executor_type

    def __enter__(self):
        self._stack = contextlib.ExitStack()
        self.domain = self._stack.enter_context(free_domain())
        self._settings = {**simulation_environment(), "ROS_DOMAIN_ID": str(self.domain)}
        self.environment = {**os.environ, **self._settings, "PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"}
        self.environment["ROS_LOG_DIR"] = self._stack.enter_context(tempfile.TemporaryDirectory())
        if self.environment.pop("PYTHONDONTWRITEBYTECODE", None):
            self.environment["PYTHONPYCACHEPREFIX"] = _bytecode_folder()
        self.children = []
        self._node = self._executor = None
        Ros.open.append(self)
        return self

    def __exit__(self, error_type, *_):
        Ros.open.remove(self)
        for child in self.children:
            if error_type:
                print("---", *child.account(), sep="\n")
            if child.running:
                os.killpg(child.pid, signal.SIGINT)
        for child in self.children:
            child.end()
        self._stack.close()

    def start(self, process, *ros_arguments, environment=None, **options):
        """Starts a `Process` of the package, or any command line."""
        command = process.command(*ros_arguments) if isinstance(process, Process) else process
        self.children.append(Child(command, {**self.environment, **(environment or {})}, **options))
        return self.children[-1]

    @property
    def node(self):
        """A node of the test's own, in this domain. It runs only inside `wait_for`."""
        if self._node is None:
            import rclpy
            from rclpy.executors import SingleThreadedExecutor

            context = rclpy.Context()
            with pytest.MonkeyPatch.context() as patch:
                for name, value in self._settings.items():
                    patch.setenv(name, value)
                context.init(args=[], domain_id=self.domain)
                self._node = rclpy.create_node("test", context=context)
            self._executor = (self._executor_type or SingleThreadedExecutor)(context=context)
            self._executor.add_node(self._node)
            for step in (context.try_shutdown, self._node.destroy_node, self._executor.shutdown):
                self._stack.callback(step)
        return self._node

    def collect(self, message_type, topic, qos=1000, **options):
        """A list that grows by each message on the topic."""
        messages = []
        self.node.create_subscription(message_type, topic, messages.append, qos, **options)
        return messages

    def wait_for(self, condition, what="the condition", timeout_s=PATIENCE_S):
        """Runs the node until `condition()` gives something true, and returns that."""
        deadline = time.monotonic() + timeout_s
        while not (result := condition()):
            assert time.monotonic() < deadline, f"waited {timeout_s:g} s for {what}"
            crashed = [child.pid for child in self.children if child.crashed]
            assert not crashed, f"a process crashed while the test waited for {what}"
            if self._executor:
                self._executor.spin_once(timeout_sec=0.02)
            else:
                time.sleep(0.02)
        return result
