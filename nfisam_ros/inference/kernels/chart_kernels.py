"""Changes of coordinates and of gradients between the world and a chart. Arrays are (rows, particles).

`nodes` has a row, its parent's row and its dimension per variable, parents first. `base` has the rows
of the pose or of the two beacons that span the chart's frame.
"""

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.inference.kernels.rows import FIRST_ROW, FRAME_ROW
from nfisam_ros.jit import inlined, kernel, lanes, nested, sincos, wrap

_CHART = "i8[:, ::1], i8[::1], f8[::1]"
POINT_CHART = _CHART + ", f8[::1], i8[::1], f8[:, ::1]"
"""A chart, then its origin, the rows of its angles and their typical values."""
_TWO, _THREE = ("f8[:, ::1], " * arrays + _CHART for arrays in (2, 3))


@kernel(_TWO)
def to_world(local: Array, world: Array, nodes: Array, base: Array, pivot: Array) -> None:
    count, pivot_x, pivot_y = world.shape[1], pivot[0], pivot[1]
    if len(base):
        a, b = base[0], base[-1]
        yaw_row = b if len(base) == 2 else a + 2
        for n in lanes(count):
            sin, cos = sincos(local[yaw_row, n])
            world[FRAME_ROW, n] = pivot_x + cos * local[a, n] - sin * local[a + 1, n]
            world[FRAME_ROW + 1, n] = pivot_y + sin * local[a, n] + cos * local[a + 1, n]
            world[FRAME_ROW + 2, n] = local[yaw_row, n]
        for axis in range(4 - len(base)):
            for n in lanes(count):
                world[a + axis, n] = world[FRAME_ROW + axis, n]
        if len(base) == 2:
            for n in lanes(count):
                sin, cos = sincos(local[b, n])
                world[b, n] = world[a, n] + cos * local[b + 1, n]
                world[b + 1, n] = world[a + 1, n] + sin * local[b + 1, n]
    for node in range(len(nodes)):
        row, parent, dim = nodes[node]
        if dim == 1:
            for n in lanes(count):
                world[row, n] = local[row, n]
            continue
        for n in lanes(count):
            sin, cos = sincos(world[parent + 2, n])
            x = world[parent, n] + cos * local[row, n] - sin * local[row + 1, n]
            y = world[parent + 1, n] + sin * local[row, n] + cos * local[row + 1, n]
            world[row, n], world[row + 1, n] = x, y
        if dim == 3:
            for n in lanes(count):
                world[row + 2, n] = world[parent + 2, n] + local[row + 2, n]


@kernel(_TWO)
def to_local(world: Array, local: Array, nodes: Array, base: Array, pivot: Array) -> None:
    """Also fills the frame's rows of `world`."""
    count, pivot_x, pivot_y = world.shape[1], pivot[0], pivot[1]
    if len(base):
        a, b = base[0], base[-1]
        if len(base) == 2:
            for n in lanes(count):
                dx, dy = world[b, n] - world[a, n], world[b + 1, n] - world[a + 1, n]
                world[FRAME_ROW + 2, n] = local[b, n] = np.arctan2(dy, dx)
                local[b + 1, n] = np.sqrt(dx * dx + dy * dy)
        else:
            for n in lanes(count):
                world[FRAME_ROW + 2, n] = local[a + 2, n] = world[a + 2, n]
        for n in lanes(count):
            sin, cos = sincos(world[FRAME_ROW + 2, n])
            x, y = world[a, n], world[a + 1, n]
            world[FRAME_ROW, n], world[FRAME_ROW + 1, n] = x, y
            dx, dy = x - pivot_x, y - pivot_y
            local[a, n], local[a + 1, n] = cos * dx + sin * dy, cos * dy - sin * dx
    for node in range(len(nodes)):
        row, parent, dim = nodes[node]
        if dim == 1:
            for n in lanes(count):
                local[row, n] = world[row, n]
            continue
        for n in lanes(count):
            sin, cos = sincos(world[parent + 2, n])
            dx, dy = world[row, n] - world[parent, n], world[row + 1, n] - world[parent + 1, n]
            local[row, n], local[row + 1, n] = cos * dx + sin * dy, cos * dy - sin * dx
        if dim == 3:
            for n in lanes(count):
                local[row + 2, n] = world[row + 2, n] - world[parent + 2, n]


@kernel("f8[:, ::1], i8[::1], f8[:, ::1]")
def unwrap(local: Array, rows: Array, typical: Array) -> None:
    """Bring the angles in each of the rows within half a turn of that row's typical one."""
    for index in range(len(rows)):
        row, centre = rows[index], typical[index, 0]
        for n in lanes(local.shape[1]):
            local[row, n] = centre + wrap(local[row, n] - centre)


@kernel(_TWO)
def gradient_to_local(world: Array, gradient: Array, nodes: Array, base: Array, pivot: Array) -> None:
    """In place, from the leaves up: each variable hands its force and torque to its parent."""
    count, pivot_x, pivot_y = world.shape[1], pivot[0], pivot[1]
    for node in range(len(nodes) - 1, -1, -1):
        row, parent, dim = nodes[node]
        if dim == 1:
            continue
        for n in lanes(count):
            gx, gy = gradient[row, n], gradient[row + 1, n]
            dx, dy = world[row, n] - world[parent, n], world[row + 1, n] - world[parent + 1, n]
            gradient[parent, n] += gx
            gradient[parent + 1, n] += gy
            gradient[parent + 2, n] += dx * gy - dy * gx
        for n in lanes(count):
            sin, cos = sincos(world[parent + 2, n])
            gx, gy = gradient[row, n], gradient[row + 1, n]
            gradient[row, n], gradient[row + 1, n] = cos * gx + sin * gy, cos * gy - sin * gx
        if dim == 3:
            for n in lanes(count):
                gradient[parent + 2, n] += gradient[row + 2, n]
    if len(base):
        a, b = base[0], base[-1]
        yaw_row = b if len(base) == 2 else a + 2
        if len(base) == 2:
            for n in lanes(count):
                gx, gy = gradient[b, n], gradient[b + 1, n]
                dx, dy = world[b, n] - world[a, n], world[b + 1, n] - world[a + 1, n]
                gradient[a, n] += gx
                gradient[a + 1, n] += gy
                gradient[b, n], gradient[b + 1, n] = dx * gy - dy * gx, (dx * gx + dy * gy) / np.sqrt(dx * dx + dy * dy)
        for n in lanes(count):
            sin, cos = sincos(world[FRAME_ROW + 2, n])
            gx, gy = gradient[a, n] + gradient[FRAME_ROW, n], gradient[a + 1, n] + gradient[FRAME_ROW + 1, n]
            dx, dy = world[a, n] - pivot_x, world[a + 1, n] - pivot_y
            gradient[yaw_row, n] += gradient[FRAME_ROW + 2, n] + dx * gy - dy * gx
            gradient[a, n], gradient[a + 1, n] = cos * gx + sin * gy, cos * gy - sin * gx


@kernel(_THREE)
def gradient_to_world(world: Array, local: Array, gradient: Array, nodes: Array, base: Array, pivot: Array) -> None:
    """Add to `gradient` the world gradient of a function whose gradient in the chart is `local`."""
    count, pivot_x, pivot_y = world.shape[1], pivot[0], pivot[1]
    for node in range(len(nodes)):
        row, parent, dim = nodes[node]
        if dim == 1:
            for n in lanes(count):
                gradient[row, n] += local[row, n]
            continue
        for n in lanes(count):
            sin, cos = sincos(world[parent + 2, n])
            gx, gy = cos * local[row, n] - sin * local[row + 1, n], sin * local[row, n] + cos * local[row + 1, n]
            dx, dy = world[row, n] - world[parent, n], world[row + 1, n] - world[parent + 1, n]
            gradient[row, n] += gx
            gradient[row + 1, n] += gy
            gradient[parent, n] -= gx
            gradient[parent + 1, n] -= gy
            gradient[parent + 2, n] -= dx * gy - dy * gx
        if dim == 3:
            for n in lanes(count):
                gradient[row + 2, n] += local[row + 2, n]
                gradient[parent + 2, n] -= local[row + 2, n]
    if len(base):
        a, b = base[0], base[-1]
        yaw_row = b if len(base) == 2 else a + 2
        for n in lanes(count):
            sin, cos = sincos(world[FRAME_ROW + 2, n])
            gx, gy = cos * local[a, n] - sin * local[a + 1, n], sin * local[a, n] + cos * local[a + 1, n]
            dx, dy = world[a, n] - pivot_x, world[a + 1, n] - pivot_y
            gradient[a, n] += gx + gradient[FRAME_ROW, n]
            gradient[a + 1, n] += gy + gradient[FRAME_ROW + 1, n]
            gradient[FRAME_ROW + 2, n] += local[yaw_row, n] - (dx * gy - dy * gx)
        if len(base) == 2:
            for n in lanes(count):
                dx, dy = world[b, n] - world[a, n], world[b + 1, n] - world[a + 1, n]
                square = dx * dx + dy * dy
                across, along = gradient[FRAME_ROW + 2, n] / square, local[b + 1, n] / np.sqrt(square)
                gx, gy = along * dx - across * dy, along * dy + across * dx
                gradient[a, n] -= gx
                gradient[a + 1, n] -= gy
                gradient[b, n] += gx
                gradient[b + 1, n] += gy
        else:
            for n in lanes(count):
                gradient[a + 2, n] += gradient[FRAME_ROW + 2, n]


_to_local, _unwrap, _gradient_to_local = (nested(each.function) for each in (to_local, unwrap, gradient_to_local))
nested_gradient_to_world = nested(gradient_to_world.function)


@inlined
def at_point(
    point: Array, local: Array, copies: int, nodes: Array, base: Array, pivot: Array,
    origin: Array, angle_rows: Array, typical: Array,
) -> Array:  # fmt: skip
    """Fill the column `local`. Returns copies of the point with its frame, since a Jacobian is many gradients."""
    column, world = np.zeros((len(point), 1)), np.empty((len(point), copies))
    for row in range(len(point)):
        column[row, 0] = origin[row] if row < FRAME_ROW else point[row] * (row >= FIRST_ROW)
    _to_local(column, local, nodes, base, pivot)
    if len(base):
        local[base[1] if len(base) == 2 else base[0] + 2, 0] -= origin[2]
    _unwrap(local, angle_rows, typical)
    for row in range(len(point)):
        for n in lanes(copies):
            world[row, n] = column[row, 0]
    return world


@kernel("f8[::1], f8[:, ::1], f8[:, ::1], b1, " + POINT_CHART)
def linearise(
    point: Array, local: Array, jacobian: Array, is_inverse: bool, nodes: Array, base: Array, pivot: Array,
    origin: Array, angle_rows: Array, typical: Array,
) -> None:  # fmt: skip
    """Turn an identity into the transpose of d local / d world, or of its inverse."""
    world = at_point(point, local, jacobian.shape[1], nodes, base, pivot, origin, angle_rows, typical)
    if is_inverse:
        _gradient_to_local(world, jacobian, nodes, base, pivot)
        return
    identity = jacobian.copy()
    for row in range(len(point)):
        for n in lanes(jacobian.shape[1]):
            jacobian[row, n] = 0.0
    nested_gradient_to_world(world, identity, jacobian, nodes, base, pivot)
