import io

import matplotlib
import pytest
from matplotlib import pyplot

import capatorch as ct
from capatorch.plots import plot_convergence


@pytest.mark.filterwarnings("error")
def test_labels_are_drawn_as_typed():
    drawn = {"$5_$6": "$5_$6", r"\$1 or $2": r"\$1 or $2", "_base": "_base", "\ufeffZF\x1b\t1": "ZF 1"}
    solution = ct.FPBCD(max_iterations=1)(ct.FadingScenario().sample(1)[0], history=True)
    figure, ax = pyplot.subplots()
    for label in drawn:
        plot_convergence(solution, ax, label=label)
    figure.savefig(io.BytesIO(), format="pdf")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.StringIO(), format="svg")
    pyplot.close(figure)
    assert all(f">{text}</text>" in picture.getvalue().replace("\u200b", "") for text in drawn.values())
