"""An error report: the reduced model against the truth, in figures and as the page report.html.

python online/error_report.py [--small]
"""

import sys
import tempfile
from pathlib import Path

import romocp

DATA = Path(__file__).parents[1] / "data"


def main(small: bool, folder: Path) -> None:
    model = romocp.build(romocp.Problem.from_file(DATA / ("heaters.toml" if small else "graetz.toml")))
    validation = romocp.validate(model, samples=2 if small else 40)
    print(validation.verdict)
    for name, found in validation.errors.items():
        print(f"{name:>10}: worst error {found.max:.1e}, largest bound {found.max_bound:.1e}")
    romocp.write_report(folder / "report.html", model, validation)
    print(f"Wrote {folder / 'report.html'}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main("--small" in sys.argv, Path(scratch if "--small" in sys.argv else "."))
