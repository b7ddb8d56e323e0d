import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import capatorch as ct
from capatorch.plots import plot_convergence, plot_rates


def test_plots_show_delivered_figures_or_say_that_they_do_not():
    errors = ct.uncertainty.ChannelError(user_variance=0.1, eavesdropper_variance=0.5)
    problem = ct.FadingScenario(num_users=2).sample(1)[0]
    floors = [ct.constraints.SecrecyRate(99.0)]
    solver = ct.AcceleratedFP(max_iterations=1)
    solution = solver(problem.replace(uncertainty=errors, outage=0.1, constraints=floors), history=True)
    ax, truths = plot_rates(solution, num_draws=60), solution.delivered(60)
    assert_allclose(
        [bar.get_height() for bar in ax.patches], [*truths.rates.mean(0), *truths.leakage.mean(0)]
    )
    assert_allclose(ax.lines[0].get_ydata(), truths.quantile(0.1))
    assert ax.get_title().startswith(f"WSSR {truths.criterion().wssr:.2f} bit/s/Hz delivered at 10 % outage")
    assert "Infeasible" in ax.get_title()
    assert "not as delivered" in plot_convergence(solution).get_ylabel()
    with pytest.raises(ValueError, match="no uncertainty"):
        plot_rates(ct.MRT()(problem), num_draws=60)
    pyplot.close("all")
