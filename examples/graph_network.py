r"""A graph network of your own

Receivers are the nodes, and the overlap of two channels is an edge. A few rounds of messages give each
receiver a price $q_n$ and each user a share of the power, and the beams are the columns of $H^H (H H^H +
\mathrm{diag}(q)^{-1})^{-1}$. It is a plain `torch.nn.Module` from `Problem` to `Solution`, which is all
that the training loop asks. Trained without labels on four users, it also serves other numbers of them.
"""

import lightning
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.functional import normalize

import capatorch as ct
from capatorch.training import BeamformingData, BeamformingModule


class GraphNetwork(nn.Module):
    def __init__(self, width=32, rounds=3):
        super().__init__()
        self.encode = nn.Linear(3, width)
        self.rounds = nn.ModuleList(
            nn.Sequential(nn.Linear(3 * width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(rounds)
        )
        self.decode = nn.Linear(width, 2)
        self.double()

    def forward(self, problem):
        users = problem.num_users
        h = problem.channels * (problem.power[:, None] / problem.noise).sqrt()[..., None]  # in units of SNR
        eye, unit = torch.eye(h.shape[1]).to(problem.snr), normalize(h, dim=2)
        edges = (unit @ unit.mH).abs().square() * (1 - eye)
        is_user = eye[:users].sum(0).expand_as(problem.snr)
        weights = problem.weights @ eye[:users]

        nodes = self.encode(torch.stack([problem.snr.log1p() / 3, is_user, weights], 2))
        for update in self.rounds:
            everyone = nodes.mean(1, keepdim=True).expand_as(nodes)
            nodes = nodes + update(torch.cat([nodes, edges @ nodes, everyone], 2))
        log_price, log_share = (6 * torch.tanh(self.decode(nodes) / 6)).unbind(2)

        beams = torch.linalg.solve_ex(h @ h.mH + eye * (-log_price).exp()[:, None], h).result[:, :users].mH
        powers = log_share[:, :users].softmax(1) * problem.power[:, None]
        return ct.Solution.from_precoder(problem, normalize(beams, dim=1) * powers.sqrt()[:, None])


def scenario(num_users):
    return ct.FadingScenario(num_users=num_users, num_eavesdroppers=2, num_antennas=8, gain_spread_db=20)


def main(steps=1500, num_drops=500):
    torch.manual_seed(0)
    network = GraphNetwork()
    ct.testing.check_solver(network)

    data = BeamformingData(scenario(4), batches_per_epoch=steps, num_validation_drops=num_drops)
    module = BeamformingModule(network, reference="accelerated", baselines=["rzf"], figure_interval=0)
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", default_root_dir="runs/graph", enable_progress_bar=False
    )
    trainer.fit(module, data)

    counts = [2, 4, 6, 8]
    tests = [scenario(count).sample(num_drops, seed=1) for count in counts]
    solvers = {"RZF": ct.RZF(), "Graph network": network, "Unrolled FP-BCD": ct.UnrolledFPBCD.pretrained()}
    with torch.no_grad():
        wssr = {name: [solver(test).wssr.mean().item() for test in tests] for name, solver in solvers.items()}

    print(f"Mean WSSR in bit/s/Hz with {counts} users")
    for name, curve in wssr.items():
        print(f"{name:<16}", *(f"{value:6.2f}" for value in curve))
    assert all(ours > plain for ours, plain in zip(wssr["Graph network"], wssr["RZF"], strict=True))
    assert wssr["Graph network"][1] > 0.9 * wssr["Unrolled FP-BCD"][1]

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for (name, curve), style in zip(wssr.items(), ["^:", "o-", "x--"], strict=True):
        axes.plot(counts, curve, style, label=name)
    axes.set(xlabel="Users (trained on 4)", ylabel="Mean WSSR (bit/s/Hz)", xticks=counts)
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
