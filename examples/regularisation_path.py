"""python regularisation_path.py HOST:PORT: one model for each C, on workers that keep their data.

Each job starts where the one before it ended, so they are submitted from the strongest penalty on.
"""

import sys

import numpy as np

import ps


def main(address: str) -> None:
    costs = np.geomspace(0.01, 10, 13)
    with ps.Client(address) as client:
        jobs = [
            client.submit(name=f"C = {C:.3g}", loss="logistic", C=C, warm_start=bool(step))
            for step, C in enumerate(costs)
        ]
        print("C          objective   gap      rounds")
        for C, job in zip(costs, jobs, strict=True):
            result = job.result()
            print(f"{C:<10.6g} {result.primal:<11.8f} {result.relative_gap:.1e}  {result.rounds}")


if __name__ == "__main__":
    main(sys.argv[1])
