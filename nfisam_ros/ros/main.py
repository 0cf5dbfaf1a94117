"""The executable: start-up, signals and exit status."""

import gc
import os
import signal
import sys
import tempfile
from pathlib import Path
from queue import SimpleQueue
from typing import NoReturn

from nfisam_ros.errors import InputError

_NOT_SAVED, _BAD_INPUT = 1, 2


def main() -> NoReturn:
    # First of all, so that a signal during the slow imports gives no traceback either.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    # After each small matrix product, BLAS's idle threads would spin and take a core from the solver.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        status = 0 if _run(signals) else _NOT_SAVED
    except InputError as error:
        print(f"nfisam_node: {error}", file=sys.stderr)
        status = _BAD_INPUT
    sys.stdout.flush()
    sys.stderr.flush()
    # All is saved. Python's own exit would abort if a thread were still inside PyTorch or the compiler.
    os._exit(status)


def _run(signals: list[int]) -> bool:
    """Returns whether all was saved."""
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    from nfisam_ros.inference.kernels.compilation import compile_in_background

    # The news waits here until there is a node to log it.
    news: SimpleQueue[str] = SimpleQueue()
    compile_in_background(news.put)
    from nfisam_ros.ros.node import NfisamNode
    from nfisam_ros.ros.parameters import with_tolerant_files

    with tempfile.TemporaryDirectory() as folder:
        try:
            rclpy.init(args=with_tolerant_files(sys.argv, Path(folder)), signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"ROS refuses the command line: {error}") from None
    try:
        node, executor = NfisamNode(), SingleThreadedExecutor()
        executor.add_node(node)
        # A callback waits less for the GIL, and no collection stalls it by walking all that the imports made.
        sys.setswitchinterval(0.001)
        gc.freeze()
        node.start()
        try:
            while not signals:
                while not news.empty():
                    node.get_logger().info(news.get())
                executor.spin_once(timeout_sec=0.1)
        finally:
            is_saved = node.stop()
        node.destroy_node()
    finally:
        rclpy.shutdown()
    return is_saved
