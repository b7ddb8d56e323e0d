"""The Lagrange multiplier λ of the power budget: the root of the paper's (60), to rounding."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.batching import chunk_size
from capatorch._utils.gram import eigh
from capatorch._utils.tensors import negligible
from capatorch.optim.directions import beam_directions, null_eavesdroppers

# About six secant steps reach rounding. A GPU is not asked whether they have, and runs a fixed number.
MOST_STEPS, STEPS_ON_DEVICE = 40, 12

# In log λ. Where p is nearly flat, the secant would leap far past the root.
LONGEST_STRIDE = 4.0


class _Modes(NamedTuple):
    """The problem in a basis of currents in which the interference's price Σ_j A_j h_j h_jᴴ is diagonal.

    That term is the same for every user, so one eigendecomposition serves them all, at every λ.

    Attributes:
        values: [B, N, 1], the diagonal.
        matched: [B, N, N], each receiver's matched current as a column.
        eavesdroppers: [B, Q, N], their channels.
        leakage_price: [B, K].
        signal_price: [B, K].
    """

    values: Tensor
    matched: Tensor
    eavesdroppers: Tensor
    leakage_price: Tensor
    signal_price: Tensor

    @classmethod
    def of(
        cls, gram: Tensor, interference_price: Tensor, leakage_price: Tensor, signal_price: Tensor
    ) -> "_Modes":
        users = signal_price.shape[1]
        root = torch.linalg.cholesky_ex(gram).L
        own = root[:, :users, :users]
        # eigh has no form that spares the rest of the batch, so it must never see NaN.
        values, vectors = eigh((own.mH @ (own * interference_price.unsqueeze(-1))).nan_to_num(0, 0, 0))
        channels = torch.cat([root[..., :users] @ vectors, root[..., users:]], -1)
        values = torch.nn.functional.pad(values.clamp_min(0), (0, gram.shape[-1] - users)).unsqueeze(-1)
        matched = channels.mH.resolve_conj().contiguous()
        return cls(values, matched, channels[:, users:].contiguous(), leakage_price, signal_price)

    def solve(self, multiplier: Tensor, right: Tensor | None = None) -> Tensor:
        """λ (λ + values + C_k Σ_q g_q g_qᴴ)⁻¹ times column k of `right`, by default the matched current."""
        users = self.signal_price.shape[1]
        own, leaking = self.matched.tensor_split((users,), -1)
        damping = (multiplier.unsqueeze(-1) / (self.values + multiplier.unsqueeze(-1))).to(own.dtype)
        if leaking.shape[-1] == 0:
            return (own if right is None else right) * damping
        columns = self.matched if right is None else torch.cat([right, leaking], -1)
        exposure, schur = torch.bmm(self.eavesdroppers * damping.mT, columns).tensor_split((users,), -1)
        nulling = null_eavesdroppers(schur, exposure, self.leakage_price / multiplier)
        return torch.baddbmm(columns[..., :users], leaking, nulling, alpha=-1).mul_(damping)

    def power(self, multiplier: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """[B, 1], Σ_k signal_price_k Re(first_kᴴ second_k) / λ²."""
        products = (torch.view_as_real(first) * torch.view_as_real(second)).sum(1).sum(-1)
        return (self.signal_price / multiplier * products / multiplier).sum(-1, keepdim=True)


class _Search(NamedTuple):
    """Each is [B, 1]. `excess` is log p(λ), and the root lies between `low` and `high`."""

    guess: Tensor
    last: Tensor
    last_excess: Tensor
    low: Tensor
    high: Tensor
    floor: Tensor
    searching: Tensor


def find_multiplier(
    gram: Tensor, interference_price: Tensor, leakage_price: Tensor, signal_price: Tensor, floor: Tensor
) -> Tensor:
    """[B, 1], the λ at which p(λ) = Σ_k signal_price_k ‖(λ + D_k² H)⁻¹ e_k‖² is 1, or else `floor`."""
    inputs = gram, interference_price, leakage_price, signal_price
    differentiate = torch.is_grad_enabled() and any(values.requires_grad for values in inputs)
    size = 2 * chunk_size(gram.shape[-1] ** 2, gram.device)
    with torch.no_grad():
        pieces = zip(*(values.detach().split(size) for values in (*inputs, floor)), strict=True)
        multiplier, sensitivity = torch.cat([_find(differentiate, *piece) for piece in pieces]).split(1, -1)
    if differentiate:
        # The search has no gradient and eigh an unsafe one, so attach dλ = −dp / p′(λ) to a plain solve.
        norm = beam_directions(gram, interference_price / multiplier, leakage_price / multiplier).norm
        power = (signal_price / multiplier * norm / multiplier).sum(-1, keepdim=True)
        multiplier = multiplier * (1 + (power - power.detach()) * sensitivity)
    return torch.where(multiplier > floor, multiplier, floor)


def _find(
    differentiate: bool,
    gram: Tensor,
    interference_price: Tensor,
    leakage_price: Tensor,
    signal_price: Tensor,
    floor: Tensor,
) -> Tensor:
    """[B, 2]: λ, and if `differentiate` −1 / (λ p′(λ)), which is zero where the budget is slack."""
    modes = _Modes.of(gram, interference_price, leakage_price, signal_price)
    # Below the eigenvalues' rounding error, p(λ) means nothing.
    rounding = modes.values.amax(1) * (8 * torch.finfo(floor.dtype).eps)
    floor = floor.maximum(rounding).clamp_min(negligible(floor) ** 1.25)
    # Σ A_k is the root at a stationary point that leaks nothing.
    multiplier = _search(modes, interference_price.sum(1, keepdim=True).maximum(floor), floor)
    sensitivity = torch.zeros_like(multiplier)
    if differentiate:
        currents = modes.solve(multiplier)
        slope = 2 * modes.power(multiplier, currents, modes.solve(multiplier, currents))
        sensitivity = torch.where((multiplier > floor) & (slope > 0), 1 / slope, 0.0)
    return torch.cat([multiplier, sensitivity], -1)


def _search(modes: _Modes, guess: Tensor, floor: Tensor) -> Tensor:
    zero = torch.zeros_like(guess)
    state = _Search(guess, zero, zero, zero, zero + torch.inf, floor, zero == 0)
    root, remaining = guess.clone(), torch.arange(len(guess), device=guess.device)
    may_ask = guess.is_cpu and not torch.compiler.is_compiling()
    for step in range(MOST_STEPS if may_ask else STEPS_ON_DEVICE):
        currents = modes.solve(state.guess)
        state = _secant_step(state, modes.power(state.guess, currents, currents), step == 0)
        if not may_ask:
            continue
        kept = state.searching.view(-1).nonzero().view(-1)
        if len(kept) <= len(remaining) // 2:
            root[remaining] = state.guess
            modes, state, remaining = records.take(modes, kept), records.take(state, kept), remaining[kept]
        if len(kept) == 0:
            break
    return root.index_copy_(0, remaining, state.guess)


def _secant_step(state: _Search, power: Tensor, is_first: bool) -> _Search:
    """A step on log p against log λ, whose slope lies between −2 and 0, kept inside the bracket."""
    guess, last, last_excess, low, high, floor, searching = state
    excess, eps = power.log(), torch.finfo(power.dtype).eps
    over = excess > 0
    low, high = guess.where(over, low), high.where(over, guess)
    if is_first:
        secant = guess * power.sqrt()
    else:
        stride = excess * (guess / last).log() / (last_excess - excess)
        secant = guess * stride.clamp(-LONGEST_STRIDE, LONGEST_STRIDE).exp()
    inside = (secant >= low) & (secant <= high)
    middle = torch.where(high < torch.inf, low.sqrt() * high.sqrt(), 4 * low)
    following = secant.where(inside, middle).maximum(floor)
    # The secant's error is about the product of the last two.
    error = excess.abs() if is_first else excess.abs() * last_excess.abs().clamp_max(1).where(inside, 1.0)
    moving = (error > 64 * eps) & (following != guess)
    return _Search(following.where(searching, guess), guess, excess, low, high, floor, searching & moving)
