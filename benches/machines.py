"""Two processes against one, each held to a core of its own, and the projections of docs/scaling.md."""

import math
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from cohorts import FILES, cohort, prepared
from harness import NEUROLAKE, Measured, call, clear, in_turn, neurolake, query

LOOPBACK = "--mca oob_tcp_if_include lo --mca btl_tcp_if_include lo --mca pml ob1 --allow-run-as-root".split()
BATCH = 32


@contextmanager
def serving(*command: object) -> Iterator[str]:
    """Runs a server, and gives its first line."""
    with subprocess.Popen([str(part) for part in command], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            yield process.stderr.readline()
        finally:
            process.terminate()


def speed_up(name: str, one: Measured, two: Measured) -> None:
    print(f"{name}: one {one.seconds:.4g} s, two {two.seconds:.4g} s; {one.seconds / two.seconds:.2f} times as fast", flush=True)


def workers(work: Path) -> None:
    data, lake = cohort(work, FILES), work / "lake"

    def on_workers(count: int) -> Measured:
        with ExitStack() as stack:
            address = stack.enter_context(serving(NEUROLAKE, "scheduler", "--bind", "127.0.0.1:0")).split()[-1]
            for core in sorted(os.sched_getaffinity(0))[:count]:
                stack.enter_context(serving("taskset", "-c", core, NEUROLAKE, "worker", "--scheduler", address, "--threads", 1))
            time.sleep(1)
            return prepared(data, lake, "--cluster", address)

    one, two, embedded = in_turn([partial(on_workers, 1), partial(on_workers, 2), partial(prepared, data, lake)])
    speed_up("workers, prepare 20 hours", one, two)
    print(f"  without a cluster, on two threads: {embedded.seconds:.4g} s", flush=True)


def ranks(work: Path) -> None:
    data, lake, pipeline = work / "simulated", work / "lake", work / "ranks.yaml"
    neurolake("simulate", data, "--subjects", 16, "--unlabelled", 0)
    head = (data / "pipeline.yaml").read_text().split("  features:")[0].replace("folds: ${folds}", "holdout: [0.9, 0, 0.1]")
    for size, codebooks, batches in [("tiny", (256, 64), 15), ("base", (8192, 512), 1)]:
        once = "training: {epochs: 1, max_batches: 1}"
        pipeline.write_text(f"""{head}
  eeg_codes: {{kind: tokenizer, input: windows, modality: eeg, codebook: {codebooks[0]}, {once}}}
  eye_codes: {{kind: tokenizer, input: windows, modality: eye, codebook: {codebooks[1]}, {once}}}
  joint: {{kind: pretrain, input: windows, tokenizers: [eeg_codes, eye_codes], size: {size},
    training: {{epochs: 3, batch_size: {BATCH}, max_batches: {batches}}}}}
""")

        def step(count: int, transport: str) -> Measured:
            clear(lake / "models", lake / "training_log", lake / "_weights" / "joint")
            launcher = [
                "mpirun",
                "-n",
                count,
                "--bind-to",
                "hwthread",
                "--use-hwthread-cpus",
                "--mca",
                "btl",
                transport,
                *LOOPBACK,
            ]
            measured = call(*launcher, NEUROLAKE, "run", pipeline, "--lake", lake, "--threads", 1)
            rates = "FROM training_log WHERE model = 'joint' AND measure = 'windows_per_second' AND epoch > 1"
            return Measured(BATCH / query(lake, f"SELECT avg(value) AS value {rates}")[0]["value"], measured.peak_mib, "")

        one, two = in_turn([partial(step, 1, "self,tcp"), partial(step, 2, "self,tcp")])
        speed_up(f"ranks, {size}, a joint step of {BATCH} windows over TCP", one, two)
        weights = lake / query(lake, "SELECT weights FROM models WHERE model = 'joint'")[0]["weights"]
        print(f"  gradients per step: {weights.stat().st_size / 1e6:.3g} MB", flush=True)
    project(one.seconds / BATCH, weights.stat().st_size)


def project(core_seconds: float, gradient_bytes: int) -> None:
    """The paper's cohort on nodes of 32 cores, one rank each, with a ring all-reduce that nothing overlaps.

    `pipelines/e2mo.yaml` makes an update of 16 batches of 32 windows. Ranks share out a batch, so at most 32 have work.
    """
    windows, cores = 1266 * 900, 32
    for batch, accumulate in [(32, 16), (512, 1)]:
        for nodes, gigabits in [(1, 10), (8, 10), (8, 100), (64, 10), (64, 100)]:
            compute = core_seconds * math.ceil(batch / nodes) * accumulate / cores
            exchange = 2 * (nodes - 1) / nodes * gradient_bytes / (gigabits * 1e9 / 8)
            print(
                f"  projected, {accumulate} x {batch} windows on {nodes} nodes at {gigabits} Gbit/s: compute {compute:.3g} s, "
                f"exchange {exchange:.2g} s, an epoch {(compute + exchange) * windows / (batch * accumulate) / 60:.3g} min"
            )
