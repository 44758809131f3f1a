"""Figures for results that come from sampling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cases.arrays import Real
from gridbound.report.figures import BLUE, GREEN, GREY, Exhibit, canvas, legend

MAX_LINES = 25


def comparison(rows: Sequence[Mapping[str, Any]], label: str) -> Exhibit:
    figure, (costs, excess) = canvas(1.1 + 0.35 * len(rows), 2, sharey=True)
    figure.subplots_adjust(left=0.14)
    for axes, key in ((costs, "cost"), (excess, "excess")):
        values, spreads = [row[key] for row in rows], [row[f"{key}_ci"] or 0 for row in rows]
        axes.errorbar(values, range(len(rows)), xerr=spreads, fmt="o", color=BLUE, capsize=3)
        axes.xaxis.set_major_formatter("{x:,.8g}")
        axes.locator_params(axis="x", nbins=5)
    costs.set(xlabel="mean cost", ylim=(len(rows) - 0.5, -0.5))
    costs.set_yticks(range(len(rows)), [row[label] for row in rows])
    excess.set(xlabel=f"excess over {rows[0][label]}, on the same samples")
    excess.axvline(0, color=GREY, linewidth=0.8)
    return Exhibit("Costs compared", "Bars are 95% confidence intervals.", figure)


def convergence(rows: Sequence[Mapping[str, Any]]) -> Exhibit:
    figure, axes = canvas(3.0)
    at, best, mean, spread = ([row[key] for row in rows] for key in ("iteration", "best", "elite_mean", "elite_spread"))
    axes.errorbar(at, mean, yerr=spread, fmt="o-", color=BLUE, capsize=3, label="the elite's mean")
    axes.plot(at, best, color=GREEN, label="the best")
    axes.set(xlabel="iteration", ylabel="cost")
    axes.yaxis.set_major_formatter("{x:,.8g}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend(axes)
    return Exhibit("Convergence", "On the search's own samples. Bars are one standard deviation.", figure)


def schedules(title: str, caption: str, panels: Mapping[str, Real], names: Sequence[str]) -> Exhibit:
    """Each panel is by month and line."""
    used = np.sort(np.argsort(-np.sum(list(panels.values()), axis=(0, 1)), kind="stable")[:MAX_LINES])
    figure, grid = canvas(1.2 + 0.2 * len(used), len(panels), sharey=True, squeeze=False)
    for axes, (name, own) in zip(grid[0], panels.items(), strict=True):
        edges = np.arange(len(own) + 1) + 0.5, np.arange(len(used) + 1) - 0.5
        axes.pcolormesh(*edges, 1.0 * own[:, used].T, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
        axes.set(title=name, xlabel="month", ylim=(len(used) - 0.5, -0.5))
        axes.xaxis.get_major_locator().set_params(integer=True)
    grid[0, 0].set_yticks(range(len(used)), [names[line] for line in used])
    return Exhibit(title, caption, figure)
