"""Runs the benchmarks that are named, or all of them. Let nothing else run meanwhile."""

import argparse
import os
import subprocess
import sys

CASES = {
    "newton_100": "triangles",
    "newton_1000": "triangles",
    "transform": "boxes",
    "peers": "boxes",
    "defaults": "boxes",
    "ranks": "scaling",
    "size": "scaling",
}
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    cases = parser.parse_args().cases or list(CASES)
    if unknown := set(cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(CASES)}")
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": os.path.dirname(__file__)}
    for case in cases:
        code = f"from {CASES[case]} import {case} as f; print('\\n## {case}:', f.__doc__); f()"
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)


if __name__ == "__main__":
    main()
