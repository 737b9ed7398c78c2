import os
import sys

from tests.bench import cluster, finished_runs, local, scale, store, sync, ui, years
from tests.testbed.machine import Unavailable

print(f"{os.cpu_count()} cores, Python {sys.version.split()[0]}")
missed = False
for benchmark in (
    *local.BENCHMARKS,
    *cluster.BENCHMARKS,
    *store.BENCHMARKS,
    *sync.BENCHMARKS,
    *ui.BENCHMARKS,
    *scale.BENCHMARKS,
    *finished_runs.BENCHMARKS,
    *years.BENCHMARKS,
):
    if all(word in benchmark.__name__ for word in sys.argv[1:]):
        try:
            for figure in benchmark():
                print(figure, flush=True)
                missed |= not figure.is_met
        except Unavailable as reason:
            print(f"{benchmark.__name__} did NOT run: {reason}.")
            missed = True
sys.exit(missed)
