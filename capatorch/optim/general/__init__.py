"""The iteration for every model but the paper's, which has a faster one. docs/method.md derives it.

It is WMMSE (Shi, Razaviyayn, Luo and He, 2011) written as a preconditioned gradient step, with three
additions: the leakage to eavesdroppers, L-BFGS, and a method of multipliers for kinks and constraints.
It takes longer steps in each stream's own signal than WMMSE's lower bound allows, so it needs a line search.
Gradients g are derivatives in the conjugate, so a move dV changes a function by 2⟨g, dV⟩ = 2 Re tr gᴴ dV.

| File | Its part |
|---|---|
| `model` | The problem as channels A in an orthonormal basis, whose rows are blocks that listen |
| `reception` | The fields AV of a precoder V, and each block's rate |
| `multipliers`, `merit` | A smooth merit function in place of the objective and the constraints |
| `derivatives` | Its gradient, and the curvature C_s of each stream s |
| `preconditioner`, `lbfgs` | The direction (λI + AᴴC_sA)⁻¹ · gradient, corrected by the last steps |
| `iteration` | One step: direction, line search, multipliers |
| `starts`, `search`, `ascent`, `finish` | Where to start, how long to go on, and the answer |
| `implicit` | The derivative of the optimum |

Shapes: B problems, T draws of the truth (1 if it is known), M basis currents, K users with R antennas and D
streams each, C coalitions of E antennas, and S = K·D + L streams, of which the last L are artificial noise.
"""
