"""Training on your own data set

Any torch `Dataset` whose items are problems can be trained on. This one reads a file of channels, for which
the script makes a stand-in: a street of a few strong paths. Two layers of unrolled FP-BCD learn from four
fifths of it, and are then scored on drops that they have never seen. The picture shows how far each of
those falls short of the best-known answer.
"""

import tempfile
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import numpy as np
import torch

import capatorch as ct
from capatorch.training import BeamformingData, BeamformingModule


class Campaign(torch.utils.data.Dataset):
    """Channels [drops, receivers, antennas] in a .npy file. The last two receivers eavesdrop."""

    def __init__(self, path):
        self.channels = np.load(path)

    def __len__(self):
        return len(self.channels)

    def __getitem__(self, index):
        channels = self.channels[index]
        return ct.Problem.from_channels(channels[:-2], channels[-2:], power="20 dBm", noise="-90 dBm")


def write_stand_in(path, num_drops):
    random, shape = np.random.default_rng(0), (num_drops, 6, 3, 1)  # three paths to each of six receivers
    steering = np.exp(1j * np.pi * np.sin(random.normal(0, 0.5, shape)) * np.arange(8))
    gains = (random.normal(size=shape) + 1j * random.normal(size=shape)) * 3e-6
    np.save(path, (gains * steering).sum(2))


def main(num_drops=2000, steps=800):
    with tempfile.TemporaryDirectory() as folder:
        write_stand_in(Path(folder, "street.npy"), num_drops)
        campaign = Campaign(Path(folder, "street.npy"))

    torch.manual_seed(0)
    network = ct.UnrolledFPBCD(2, multiplier="closed_form", tweaks="network")
    data = BeamformingData(campaign, split=(0.8, 0.05, 0.15), batch_size=32, batches_per_epoch=steps)
    held_out = ct.Problem.cat(batch.problem for batch in data.test_dataloader())
    wssr = {"RZF": ct.RZF()(held_out).wssr, "Before training": network(held_out).wssr.detach()}

    module = BeamformingModule(network, learning_rate=0.01, reference="accelerated", figure_interval=0)
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", default_root_dir="runs/street", enable_progress_bar=False
    )
    trainer.fit(module, data)
    wssr["After training"] = network(held_out).wssr.detach()

    best = ct.MultiStart()(held_out).wssr
    for name, values in wssr.items():
        print(
            f"{name:<16} {values.sum() / best.sum():.1%} of the best-known WSSR on {len(best)} unseen drops"
        )
    assert wssr["After training"].mean() > wssr["Before training"].mean() > wssr["RZF"].mean()

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for name, values in wssr.items():
        axes.ecdf(best - values, label=name)
    axes.set_xscale("symlog", linthresh=0.1)
    axes.set(xlabel="Short of the best known (bit/s/Hz)", ylabel="Share of drops", xlim=(0, None))
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
