"""The lanes' own mathematics, and a CPU without AVX."""

import os
import subprocess
import sys

import numpy as np
from numba import njit

from capatorch.native.compiler.arrays import gather, scatter
from capatorch.native.compiler.elementary import exp, log, log1p, phasor
from capatorch.native.compiler.lanes import LANES
from capatorch.native.compiler.primitives import single


@njit(error_model="numpy")
def evaluate(arguments, results):
    for first in range(0, len(arguments), LANES):
        x, y = gather(arguments, first, (0,)), gather(arguments, first, (1,))
        scatter(results, first, (0,), log1p(x))
        scatter(results, first, (1,), log1p(single(x)))
        scatter(results, first, (2,), log(single(abs(x))))
        scatter(results, first, (3,), exp(single(y)))
        scatter(results, first, (4,), phasor(y))


def test_elementary_functions_are_accurate_to_a_few_roundings():
    x = np.concatenate([np.geomspace(1e-30, 1e30, 801), -np.geomspace(1e-30, 0.9999, 202)]).astype(np.float32)
    x, y = x.astype(float), np.linspace(-40, 40, len(x), dtype=np.float32).astype(float)
    results = np.zeros((len(x), 5), complex)
    evaluate(np.stack([x, y], 1), results)
    np.testing.assert_allclose(results[:, 0], np.log1p(x), rtol=1e-15)
    np.testing.assert_allclose(results[:, 1], np.log1p(x), rtol=5e-7)
    np.testing.assert_allclose(results[:, 2], np.log(abs(x)), rtol=5e-7)
    np.testing.assert_allclose(results[:, 3], np.exp(y), rtol=3e-6)
    np.testing.assert_allclose(results[:, 4], np.exp(2j * np.pi * (y - y.round())), rtol=2e-13)


def test_a_cpu_without_avx_gives_the_answers_of_torch():
    script = (
        "import torch, capatorch as ct\n"
        "from capatorch.native.compiler.lanes import LANES\n"
        "from tests.native.helpers import native\n"
        "solver, problem = ct.UnrolledFPBCD.pretrained(), ct.Scenario(power=1e-3).sample(11)\n"
        "assert LANES == 4\n"
        "torch.testing.assert_close(native(solver, problem).wssr, solver(problem).wssr, rtol=1e-5, atol=0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"NUMBA_CPU_NAME": "generic"})
