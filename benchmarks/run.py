"""The ten workloads with everyone's defaults, beside whichever peers are installed.

    python benchmarks/run.py [WORKLOAD ...]

Errors are relative to the exact value. Memory is the peak beyond the operator.
"""

import sys
from functools import partial

import contenders
from measure import available, measure, row, table
from workloads import WORKLOADS

CONTENDERS = {
    "operator-logdet": contenders.ours,
    "imate": contenders.imate,
    "linear_operator": contenders.linear_operator,
    "matfree": contenders.matfree,
    "direct": contenders.direct,
}


def main(names: list[str]) -> None:
    table("workload", "library", "seconds", "matvecs", "peak MB", "true error", "claimed error")
    for name, workload in available(names or WORKLOADS):
        for library, contender in CONTENDERS.items():
            seconds, megabytes, result, note = measure(partial(contender, workload), 30, repeats=2)
            if note:
                row(name, library, note, "", "", "", "")
                continue
            errors = abs(result.value - workload.exact), result.claimed
            true, claimed = (f"{e / abs(workload.exact):.0e}".replace("nan", "") for e in errors)
            verdict = "" if result.converged else ", not converged"
            row(
                name,
                library,
                seconds,
                float(result.matvecs),
                round(megabytes),
                true,
                claimed + verdict,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
