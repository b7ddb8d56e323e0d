"""CPU kernels in Numba, with one problem in each SIMD lane. docs/performance.md explains the design.

    policy, settings   when a kernel may run, and what it is told; the only two that do not load Numba
    solving            a `Problem` to a kernel's arrays, and back
    compiler/          the lane type, and how kernels are compiled, stored and run
    linalg             the linear algebra that the kernels share
    paper/             FP-BCD and the search for whom to serve, under the names of `optim/`
    general/           the iteration for every other model, under the names of `optim/general/`
    network/           the unrolled network, under the names of `nn/`
    gram               positions to Gram matrices

Nothing here knows a solver or a network. `solvers/kernels.py` describes them by plain settings and weights.
"""
