# SPDX-License-Identifier: GPL-3.0-or-later
import sys

from benchmarks import footprint, solvers, streams

BENCHMARKS = {
    "apply": streams.apply_weights,
    "fir": streams.apply_filters,
    "demux": streams.demultiplex,
    "realtime": streams.whole_chain,
    "joint": solvers.joint_solve,
    "wideband": solvers.wideband_solve,
    "latency": solvers.latency,
    "scaling": solvers.scaling,
    "memory": footprint.long_run,
    "network": footprint.network_bytes,
}

chosen = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(chosen) - set(BENCHMARKS):
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
print("| work | measured | baseline | ratio | target |\n|---|---|---|---|---|")
for name in chosen:
    for result in BENCHMARKS[name]():
        print(result.row(), flush=True)
