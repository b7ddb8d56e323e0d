"""The paper's model: FP-BCD on the Gram matrix H, which is WMMSE with a price on each user's leakage.

Each file mirrors the one of its name in `optim/`, and docs/method.md derives the equations. User k has the
weight b_k, the SINR γ_k, the interference and noise I_k, and the leaked SNR Γ_k. The objective is
Σ b_k [log(1 + γ_k) − log(1 + Γ_k)], at unit noise and a unit budget. For WMMSE, see Shi et al. (2011).
"""
