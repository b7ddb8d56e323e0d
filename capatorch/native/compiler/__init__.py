"""Compiles Python that is written for one problem into code that solves a problem in each SIMD lane.

`lanes` adds the number type to Numba, and `primitives` and `elementary` its functions. `blocks` and `records`
lay out matrices of lanes, which `arrays` fills from NumPy. `jit` marks functions, `cache` compiles and stores
a kernel, and `launch` runs it. Lanes cannot branch apart, so kernels choose with `where`, as torch code does.
"""
