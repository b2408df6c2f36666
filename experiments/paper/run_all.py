"""All of the paper's results, in one process: `python run_all.py [--quick]`. See docs/paper.md."""

import importlib
from pathlib import Path

from common import run

SCRIPTS = sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - {"common", "run_all"})


def main(quick):
    for name in SCRIPTS:
        print(f"\n{name}", flush=True)
        importlib.import_module(name).main(quick)
    print("\nAll checks passed. Figures are in out/paper.")


if __name__ == "__main__":
    run(main)
