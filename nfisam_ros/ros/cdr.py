"""Large messages, written from NumPy straight into ROS's wire format (little-endian CDR).

rclpy makes several Python objects for each pose or point, holding the GIL all the while. It also publishes bytes.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from std_msgs.msg import Header
from visualization_msgs.msg import Marker

from nfisam_ros.background import give_way
from nfisam_ros.frontend.attitude import spatial_poses
from nfisam_ros.graph.variables import Array

_ENCAPSULATION = b"\x00\x01\x00\x00"
_FORMATS = {"boolean": "?", "int32": "i", "uint32": "I", "float": "f", "double": "d"}


def pose_array(header: Header, poses: Array, heights_and_tilts: Array | float = 0.0) -> bytes:
    """A geometry_msgs/PoseArray, from rows of x, y and yaw and rows of z, roll and pitch."""
    writer = _Writer()
    writer.message(header)
    writer.sequence(spatial_poses(poses, heights_and_tilts))
    return writer.finished()


def path(header: Header, stamps: Array, poses: Array, heights_and_tilts: Array | float = 0.0) -> bytes:
    """A nav_msgs/Path of poses as `pose_array` takes them, all in the header's frame."""
    writer, frame = _Writer(), header.frame_id.encode() + b"\0"
    writer.message(header)
    writer.number("I", len(poses))
    times = np.divmod(np.rint(np.multiply(stamps, 1e6)).astype(np.int64) * 1000, 10**9)
    columns = (*times, spatial_poses(poses, heights_and_tilts))
    # The first pose may start on any multiple of 4, so its padding can differ from that of the others.
    for part in (slice(0, 1), slice(1, None)):
        seconds, nanoseconds, numbers = (column[part] for column in columns)
        padded = len(frame) + -(len(writer.data) + 12 + len(frame)) % 8
        rows = np.zeros(len(seconds), f"<i4, <u4, <u4, S{padded}, (7,)<f8")
        for name, values in enumerate((seconds, nanoseconds, len(frame), frame, numbers)):
            rows[f"f{name}"] = values
        writer.data += rows.tobytes()
    return writer.finished()


def marker_array(markers: Sequence[tuple[Marker, Array]]) -> bytes:
    """A visualization_msgs/MarkerArray, from markers that each have their (n, 3) points beside them."""
    writer = _Writer()
    writer.number("I", len(markers))
    for marker, points in markers:
        give_way()
        writer.message(marker, points=points)
    return writer.finished()


class _Writer:
    def __init__(self) -> None:
        self.data = bytearray()

    def finished(self) -> bytes:
        return _ENCAPSULATION + self.data

    def message(self, message: Any, **sequences: Array) -> None:
        """Follows the installed definition, which differs between distributions. Sequences not given are empty."""
        for name, kind in message.get_fields_and_field_types().items():
            if kind in _FORMATS:
                self.number(_FORMATS[kind], getattr(message, name))
            elif kind == "string":
                text = getattr(message, name).encode() + b"\0"
                self.number("I", len(text))
                self.data += text
            elif name in sequences:
                self.sequence(sequences[name])
            elif kind.startswith("sequence"):
                self.number("I", 0)
            else:
                self.message(getattr(message, name))

    def sequence(self, rows: Array) -> None:
        """Of messages that hold only float64."""
        self.number("I", len(rows))
        if len(rows):
            self.data += bytes(-len(self.data) % 8) + rows.astype("<f8").tobytes()

    def number(self, code: str, value: float) -> None:
        packed = struct.pack(f"<{code}", value)
        self.data += bytes(-len(self.data) % len(packed)) + packed
