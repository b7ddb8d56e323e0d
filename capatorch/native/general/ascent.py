"""Run each problem's starts for a few steps, and the most promising on to a stationary point.

The first part takes equal steps, so a group of problems goes through it together. In the second, runs end at
very different times, and a lane whose run has ended takes the next one from that group.
"""

import math
from typing import Any, NamedTuple

from capatorch.native.compiler.arrays import gather
from capatorch.native.compiler.blocks import Block, numbers
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import LANES, Lanes
from capatorch.native.compiler.launch import Kernel
from capatorch.native.compiler.primitives import any_lane, double, in_lane, is_set, where
from capatorch.native.compiler.records import choose, copy_lane, nested, placed_in, reals
from capatorch.native.general.iteration import Iterate, Scratch, begin, step
from capatorch.native.general.merit import is_hopeless
from capatorch.native.general.model import GeneralRecord, Model, ModelArrays, has_floors, load_model
from capatorch.native.general.reception import fields_of, judge, keep_if, receive, send
from capatorch.optim.general.reception import PENALTY

IDLE = -1


class Starts(NamedTuple):
    """NumPy arrays [B, starts, ...] of the fields of `Start`. Without `known`, that has no starts."""

    precoder: Any
    served: Any
    known: Any


class Steps(NamedTuple):
    """How many every start takes, and the most that the best one takes after them.

    A negative `tolerance` stands for None.
    """

    scouting: int
    further: int
    tolerance: float


class Ends(NamedTuple):
    """NumPy arrays for each problem's last iterate. The first four are its best `Candidate`.

    `last_precoder` is written only where there are floors.
    """

    precoder: Any
    secrecy: Any
    power: Any
    best_score: Any
    last_precoder: Any
    score: Any
    scale: Any
    converged: Any
    iterations: Any


class Run(GeneralRecord):
    model = nested(Model)
    iterate = nested(Iterate)
    iterations = reals()
    converged = reals()


class Workspace(GeneralRecord):
    """`samples` holds the places in the batch of the `active` runs."""

    scratch = nested(Scratch)
    active = nested(Run)
    leaders = nested(Run)
    challenger = nested(Iterate)
    samples = reals(1)


_workspace = placed_in(Workspace)


def run_starts(
    arrays: ModelArrays,
    starts: Starts,
    steps: Steps,
    ends: Ends,
    sizes: Any,
    memory: Any,
    interrupt: int,
    start: int,
    stop: int,
) -> None:
    # Idle lanes compute too, and the memory of L-BFGS must hold finite numbers.
    for i in range(len(memory) if steps.scouting + steps.further else 0):
        memory[i] = 0
    work = _workspace(memory, sizes)
    active, samples, waiting = work.active, numbers(work.samples)[0], start
    work.samples[0] = IDLE
    while not is_set(interrupt):
        for lane in range(LANES):
            if samples[lane] == IDLE and waiting < stop:
                if waiting % LANES == 0:
                    _scout(arrays, starts, steps, waiting, work, interrupt)
                if steps.further:
                    copy_lane(work.leaders, waiting % LANES, active, lane)
                    samples[lane] = waiting
                else:
                    _write(work.leaders, waiting % LANES, ends, waiting)
                waiting += 1
        busy = work.samples[0] > IDLE
        if not any_lane(busy):
            if waiting == stop:
                return
            continue
        step(active.model, active.iterate, work.scratch)
        active.iterations += 1
        ended = active.iterations >= steps.scouting + steps.further
        if steps.tolerance >= 0:
            residual = active.iterate.residual
            converged = residual <= steps.tolerance
            if has_floors(active):
                converged &= (active.iterate.score > -PENALTY) | is_hopeless(active.iterate.multipliers)
            active.converged = converged
            ended |= converged | ~(residual == residual)
        for lane in range(LANES):
            if in_lane(ended & busy, lane):
                _write(active, lane, ends, int(samples[lane]))
                samples[lane] = IDLE


KERNEL = Kernel("the general iteration", run_starts, Workspace)


@inlined
def _scout(
    arrays: ModelArrays, starts: Starts, steps: Steps, first: int, work: Workspace, interrupt: int
) -> None:
    """Leave the most promising run of each problem from `first` on in `work.leaders`."""
    model, leaders, scratch = work.leaders.model, work.leaders.iterate, work.scratch
    load_model(arrays, first, model)
    work.leaders.iterations, work.leaders.converged = steps.scouting, 0
    for index in range(starts.precoder.shape[1]):
        iterate = work.challenger if index else leaders
        _send(model, starts.precoder, first, index, iterate, iterate.point.reception, scratch)
        iterate.score = iterate.best.score
        if starts.known.shape[1]:
            _send(model, starts.known, first, index, iterate, scratch.trial.reception, scratch)
        if steps.scouting + steps.further == 0 and starts.precoder.shape[1] == 1:
            continue
        for k in range(model.num_users):
            iterate.multipliers.served[k] = gather(starts.served, first, (index, k))
        begin(model, iterate, scratch)
        for _ in range(steps.scouting):
            if not is_set(interrupt):
                step(model, iterate, scratch)
        if index:
            choose(_promise(iterate) > _promise(leaders), iterate, leaders)


@kernel
def _send(
    model: Model, precoders: Any, first: int, index: int, iterate: Iterate, reception: Any, scratch: Scratch
) -> None:
    """Receive one of the given precoders, and make it the iterate's best."""
    for s in range(model.num_streams):
        for m in range(model.num_currents):
            reception.precoder[s, m] = gather(precoders, first, (index, m, s))
    fields_of(model, reception.precoder, reception.fields)
    send(reception, reception.precoder, reception.fields, double(0), reception)
    receive(model, reception, scratch.woodbury.factor)
    keep_if(double(0) == 0, reception, judge(model, reception), iterate.best)


@kernel
def _promise(iterate: Iterate) -> Lanes:
    """By which unfinished runs are compared. Few meet their floors yet, so then it is the Lagrangian."""
    if not has_floors(iterate):
        return iterate.best.score
    target = iterate.point.merit.anchors.target
    return where(is_hopeless(iterate.multipliers), -PENALTY, where(target == target, target, -math.inf))


@kernel
def _write_precoder(precoder: Block, lane: int, array: Any, sample: int) -> None:
    for s in range(array.shape[2]):
        row = numbers(precoder[s])
        for m in range(array.shape[1]):
            array[sample, m, s] = complex(row[2 * m, lane], row[2 * m + 1, lane])


@kernel
def _write(run: Run, lane: int, ends: Ends, sample: int) -> None:
    iterate, best = run.iterate, run.iterate.best
    _write_precoder(best.precoder, lane, ends.precoder, sample)
    if has_floors(run):
        _write_precoder(iterate.point.reception.precoder, lane, ends.last_precoder, sample)
    for k in range(run.num_users):
        ends.secrecy[sample, k] = in_lane(best.secrecy[k], lane)
    ends.power[sample], ends.best_score[sample] = in_lane(best.power, lane), in_lane(best.score, lane)
    ends.score[sample], ends.scale[sample] = (
        in_lane(iterate.score, lane),
        in_lane(iterate.point.merit.scale, lane),
    )
    ends.converged[sample], ends.iterations[sample] = (
        in_lane(run.converged, lane),
        in_lane(run.iterations, lane),
    )
