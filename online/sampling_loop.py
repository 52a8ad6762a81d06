"""An uncertainty study: sample until the mean cost is known to five digits.

python online/sampling_loop.py [--small]
"""

import sys
from pathlib import Path

import romocp

DATA = Path(__file__).parents[1] / "data"


def main(small: bool) -> None:
    model = romocp.build(romocp.Problem.from_file(DATA / "heaters.toml"))
    for power in range(8, 11 if small else 25, 2):
        result = romocp.sample(model, 2**power, seed=power, exceed={"surface": 1.0})
        low, high = result["cost"].interval
        print(f"{2**power:>10,} samples: the mean cost lies in [{low:.7f}, {high:.7f}]")
        if high - low < 1e-5 * result["cost"].mean:
            break
    print(f"P(surface > 1) = {result['surface'].exceedance[1.0].probability:.4f}")

    result = romocp.sample(model, 2**10 if small else 2**16, sobol=True, fields=True)
    for name, share in result.sobol["cost"].total.items():
        print(f"{name} takes part in {share:.1%} of the cost's variance")
    if result.fields:
        print("The heaters' powers:", result.fields.mean["control"], "+-", result.fields.std["control"])


if __name__ == "__main__":
    main("--small" in sys.argv)
