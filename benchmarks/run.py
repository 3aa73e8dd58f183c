"""Runs the benchmarks that are named, or the usual ones. Let nothing else run meanwhile."""

import argparse
import os
import subprocess
import sys
import time

USUAL = dict.fromkeys(["newton_100", "newton_1000", "newton_step"], "triangles")
USUAL |= dict.fromkeys(["scipy_loop", "dedalus", "transform"], "boxes")
USUAL |= dict.fromkeys(["million", "ranks", "fields"], "scaling") | {"iron_chromium": "kinetics"}
CHANGES = ["triangles", "box_1e5", "box_1e6", "cube", "tetrahedra", "grains", "cold"]
MESHES = ["disc_100", "disc_400", "seven_drops", "large_ball", "own_choice", "breathing"]
CASES = USUAL | {"defaults": "boxes", "mobility_step": "kinetics"}
CASES |= dict.fromkeys(CHANGES, "release") | dict.fromkeys(MESHES, "adapting")
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
HERE = os.path.dirname(os.path.abspath(__file__))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--toy", action="store_true", help="tiny meshes, to check the scripts")
    parser.add_argument("--turns", type=int, default=3, help="runs of which a time is the median")
    parser.add_argument("--against", help=f"the earlier commit, for {', '.join(CHANGES)}")
    arguments = parser.parse_args()
    cases = arguments.cases or list(USUAL)
    if unknown := set(cases) - set(CASES):
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(CASES)}")
    environment = os.environ | ONE_THREAD | {"GSAV_BENCH_TOY": "1" * arguments.toy}
    environment["GSAV_BENCH_TURNS"] = str(arguments.turns)
    environment |= {"GSAV_BENCH_AGAINST": arguments.against} if arguments.against else {}
    environment["PYTHONPATH"] = os.pathsep.join([HERE, os.path.dirname(HERE)])
    failed = []
    for case in cases:
        code = f"from {CASES[case]} import {case} as f; print('\\n## {case}:', f.__doc__); f()"
        begin = time.monotonic()
        if subprocess.run([sys.executable, "-uc", code], env=environment).returncode:
            failed.append(case)
        print(f"\n({case} took {time.monotonic() - begin:.0f} s)", flush=True)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
