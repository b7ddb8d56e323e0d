"""Positions to Gram matrices, as in `channels/continuous.py` and `channels/green.py`.

Scenes differ in their rules, so here the lanes hold points of one scene. The work is in double precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from capatorch.native.compiler.blocks import Block, numbers
from capatorch.native.compiler.elementary import phasor
from capatorch.native.compiler.jit import inlined
from capatorch.native.compiler.lanes import LANES
from capatorch.native.compiler.launch import Kernel
from capatorch.native.compiler.primitives import conj, is_set, lane_sum
from capatorch.native.compiler.records import RECEIVERS, Record, complexes, placed_in, reals

# A rule is summed in strips of this many times `LANES` points, whose responses stay in the cache.
STRIP = 17


class Scenes(NamedTuple):
    """The rule of order n on [−1/2, 1/2] is `nodes` and `root_weights` from `starts[n]` on."""

    positions: Any
    polarization: Any
    orders: Any
    starts: Any
    nodes: Any
    root_weights: Any
    width: float
    height: float
    wavelength: float
    gain: float


class Strip(Record):
    x = reals(STRIP)
    y = reals(STRIP)
    gain = reals(STRIP)
    amplitude = reals(STRIP)
    cycles = reals(STRIP)
    responses = complexes(RECEIVERS, STRIP)


_strip = placed_in(Strip)


def integrate(scenes: Scenes, gram: Any, memory: Any, interrupt: int, start: int, stop: int) -> None:
    """H_nm = ∫ h_n(s) conj(h_m(s)) ds, by a Gauss-Legendre product rule."""
    size = gram.shape[1]
    strip = _strip(memory, (0, size, 0))
    for scene in range(start, stop):
        points = scenes.orders[scene, 0] * scenes.orders[scene, 1]
        for first in range(0, points, STRIP * LANES):
            if is_set(interrupt):
                return
            length = _lay_out(scenes, scene, first, min(points - first, STRIP * LANES), strip)
            for n in range(size):
                _respond(scenes, scene, n, strip, length, strip.responses[n])
            for n in range(size):
                for m in range(n + 1):
                    row, column = strip.responses[n], strip.responses[m]
                    total = row[0] * conj(column[0])
                    for i in range(1, length):
                        total += row[i] * conj(column[i])
                    entry = complex(lane_sum(total.real), lane_sum(total.imag) if m < n else 0.0)
                    entry += gram[scene, n, m] if first else 0
                    gram[scene, m, n], gram[scene, n, m] = entry.conjugate(), entry


KERNEL = Kernel("Gram matrices", integrate, Strip, together=1)


@inlined
def _lay_out(scenes: Scenes, scene: int, first: int, count: int, strip: Strip) -> int:
    """Put `count` points of the scene's rule into lanes, and return how many groups they fill."""
    x, y, gain = numbers(strip.x)[0], numbers(strip.y)[0], numbers(strip.gain)[0]
    along_y, length = scenes.orders[scene, 1], (count + LANES - 1) // LANES
    start_x, start_y = scenes.starts[scenes.orders[scene, 0]], scenes.starts[along_y]
    i, j = start_x + first // along_y, start_y + first % along_y
    for point in range(count):
        x[point], y[point] = scenes.nodes[i] * scenes.width, scenes.nodes[j] * scenes.height
        gain[point] = scenes.root_weights[i] * scenes.root_weights[j] * scenes.gain
        i, j = (i + 1, start_y) if j + 1 == start_y + along_y else (i, j + 1)
    for point in range(count, length * LANES):
        x[point], y[point], gain[point] = x[0], y[0], 0.0
    return length


@inlined
def _respond(scenes: Scenes, scene: int, n: int, strip: Strip, length: int, response: Block) -> None:
    """gain · j exp(−j2πR/λ) / R · ûᵀ (I − d dᵀ/R²) ŷ at each point, for d = r − s and R = |d|."""
    x, y, z = scenes.positions[scene, n, 0], scenes.positions[scene, n, 1], scenes.positions[scene, n, 2]
    ux, uy, uz = (
        scenes.polarization[scene, n, 0],
        scenes.polarization[scene, n, 1],
        scenes.polarization[scene, n, 2],
    )
    radius, per_metre = math.sqrt(x * x + y * y + z * z), 1 / scenes.wavelength
    central = 0.25 - radius / scenes.wavelength
    central -= np.trunc(central)
    for i in range(length):
        dx, dy = x - strip.x[i], y - strip.y[i]
        across = dx * dx + z * z
        distance = math.sqrt(across + dy * dy)
        # One division gives both 1/R and 1/(|r| + R).
        inverse = 1 / (distance * (radius + distance))
        nearness = inverse * (radius + distance)
        projection = uy * across - (ux * dx + uz * z) * dy
        strip.amplitude[i] = (projection * nearness) * (nearness * nearness * strip.gain[i])
        # |r| − R as (|r|² − R²) / (|r| + R), which does not cancel.
        shortcut = (strip.x[i] * (x + dx) + strip.y[i] * (y + dy)) * (inverse * distance)
        strip.cycles[i] = central + shortcut * per_metre
    for i in range(length):
        response[i] = phasor(strip.cycles[i]) * strip.amplitude[i]
