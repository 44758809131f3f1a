"""A new policy: the operator raises every set point a step at a time, until the lowest voltage is in the band."""

import numpy as np

import gridbound
from policies import Operation

GENERATORS = [f"gen.{row}" for row in range(1, 7)]


def stepping(operation: Operation) -> np.ndarray | None:
    voltage = None
    for setpoint in (1.04, 1.045, 1.05):
        voltage = operation.power_flow(vm_pu=dict.fromkeys(GENERATORS, setpoint))
        if voltage is not None and np.abs(voltage).min() >= 1.01:
            break
    return voltage


for policy in ("newton", stepping):
    result = gridbound.solve("example:ieee30", policy=policy)
    print(f"{result.policy}: {result.status}, cost {result.objective:g}")
