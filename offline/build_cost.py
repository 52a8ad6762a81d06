"""The cost of a whole build, in calls of SciPy's `spsolve` on the same 3 x 3 optimality system."""

import argparse
import time
import tomllib

from _tables import spsolve_seconds

import romocp
from romocp.files.examples import examples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    for name in ["channels"] if small else ["channels", "graetz", "thermal_block"]:
        tables = tomllib.loads(examples()[name].read_text("utf-8"))
        tables["mesh"] |= {"cells": [20, 20]} if small else {}
        started = time.perf_counter()
        model = romocp.build(romocp.Problem.from_dict(tables))
        build, direct = time.perf_counter() - started, spsolve_seconds(model.problem)
        print(f"{name:14} N = {model.size:3}  {build:5.1f} s / {direct:4.2f} s = {build / direct:4.1f}")


if __name__ == "__main__":
    main()
