"""The monitor beside RTAMT's discrete-time offline monitor, on 100,000 samples of two noisy waves.

Both get the same text, parsed beforehand, and the trace in the form that suits them: arrays, or lists for RTAMT.
Every formula stands under an `always` without an end, so that both must evaluate it at every sample. Times are CPU
times: the least of five runs for symabs, and of two for RTAMT. The two robustness values must agree. The second table
shows that the time follows the length of the trace, and not the width of the windows.
"""

import math
import time

import numpy as np
from harness import table, verdict

import symabs as sa

SAMPLES = 100_000
FORMULAS = {
    "bound": "always (abs(a) <= 3)",
    "response": "always ((a >= 1) implies (eventually[0,100] (b >= 0)))",
    "settling": "always ((a >= 1) implies (eventually[0,200] (always[0,50] (abs(b) <= 1))))",
    "until": "always ((a >= -2) until[0,10] (b >= -1))",
    "endless until": "always ((a >= -2) until (b >= -1))",
    "past": "always ((a >= 1) implies (once[0,100] (b >= 0)))",
}


def waves(count):
    random, phase = np.random.default_rng(0), np.arange(count) / 20
    return {"a": np.sin(phase) + random.normal(0, 0.2, count), "b": np.cos(phase) + random.normal(0, 0.2, count)}


def least(repeats, work, *arguments):
    best = math.inf
    for _ in range(repeats):
        start = time.process_time()
        result = work(*arguments)
        best = min(best, time.process_time() - start)
    return best, result


def against_rtamt():
    try:
        import rtamt
    except ImportError:
        print("Skipped, since RTAMT needs Python 3.12 or earlier: the comparison with it.\n")
        return
    trace, rows = waves(SAMPLES), []
    lists = {"time": list(range(SAMPLES))} | {name: values.tolist() for name, values in trace.items()}
    for name, text in FORMULAS.items():
        peer = rtamt.StlDiscreteTimeOfflineSpecification()
        for variable in trace:
            peer.declare_var(variable, "float")
        peer.spec = text
        peer.parse()
        theirs, expected = least(2, peer.evaluate, lists)
        ours, found = least(5, sa.monitor, sa.formula(text), trace)
        same = math.isclose(found.robustness, expected[0][1], rel_tol=1e-12)
        rows.append([name, 1e3 * theirs, 1e3 * ours, theirs / ours, same, verdict(same and theirs >= 30 * ours)])
    header = ["formula", "RTAMT, ms", "symabs, ms", "ratio", "same value", "30 times as fast"]
    table(f"The monitor on {SAMPLES:,} samples", header, rows)


def main():
    against_rtamt()
    rows, widths = [], (10, 1000, 50_000)
    for count in (SAMPLES, 10 * SAMPLES):
        specs = (sa.formula(f"always ((a >= -2) until[{width // 2},{width}] (b >= 0))") for width in widths)
        rows.append([f"{count:,}", *(1e9 * least(3, sa.monitor, spec, waves(count))[0] / count for spec in specs)])
    table("Nanoseconds per sample of a bounded until", ["samples", *(f"window {width:,}" for width in widths)], rows)


if __name__ == "__main__":
    main()
