"""CPU kernels in Numba, with one problem in each SIMD lane. docs/performance.md explains the design.

Every module here but `policy` loads Numba, so the rest of the package imports them only to run a kernel.
"""
