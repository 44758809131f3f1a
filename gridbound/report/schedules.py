"""What each device does, period by period."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridbound.plans import OpfPlan
from gridbound.report.figures import BLUE, Exhibit, canvas

MAX_SERIES = 10
MAX_BARS = 40


def label_periods(axes: Any, names: Sequence[str]) -> None:
    every = -(-len(names) // 12)
    axes.set_xticks(range(0, len(names), every), [name[-16:] for name in names[::every]])


def outputs(plan: OpfPlan) -> Exhibit:
    power = np.array([[output.p_mw for output in period.outputs] for period in plan.periods])
    names = [output.element for output in plan.periods[0].outputs]
    largest = np.argsort(-np.abs(power).max(axis=0), kind="stable")
    figure, axes = canvas(3.6)
    if len(power) == 1:
        shown = largest[:MAX_BARS]
        axes.bar(range(len(shown)), power[0, shown], color=BLUE)
        axes.set_xticks(range(len(shown)), [names[i] for i in shown], rotation=45 if len(shown) > 12 else 0, fontsize=7)
    else:
        lines = [
            axes.plot(power[:, i], "o-" if names[i] not in plan.bought else "o--", markersize=3)[0]
            for i in largest[:MAX_SERIES]
        ]
        axes.legend(
            lines,
            [names[i] for i in largest[:MAX_SERIES]],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=MAX_SERIES,
            borderaxespad=0,
        )
        label_periods(axes, [period.name for period in plan.periods])
    axes.set(ylabel="MW into the network")
    return Exhibit("Dispatch", "The largest devices. Flexible loads that were bought are dashed.", figure)
