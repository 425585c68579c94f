"""Training from S3 with 20 ms added to each request, against the same lake as a folder. `HOURS` sets the cohort's size.

A first epoch also computes its windows' codes, which leaves the loader more time. So the smaller cohort's second is timed.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from cohorts import PIPELINE, cohort, on
from harness import NEUROLAKE, Measured, clear, in_turn, query
from machines import serving

HOURS = float(os.environ.get("HOURS", "100"))
BATCHES = int(os.environ.get("BATCHES", "300"))
RECORDING_SECONDS = 900
DELAY_MS = 20


def pipeline(work: Path, read_together: int, epochs: int = 1) -> Path:
    path = work / "loader.yaml"
    head = PIPELINE.read_text().split("  features:")[0].replace("[0.8, 0.1, 0.1]", "[0.9, 0, 0.1]")
    training = f"training: {{epochs: {epochs}, max_batches: {BATCHES}, read_together: {read_together}}}"
    path.write_text(f"""{head}
  codes: {{kind: tokenizer, input: windows, training: {{epochs: 1, max_batches: 1}}}}
  masked: {{kind: pretrain, input: windows, tokenizers: codes, {training}}}
  whole: {{kind: pretrain, input: windows, tokenizers: codes, training: {{read_together: {read_together}}}}}
  whole_codes: {{kind: tokenizer, input: windows, training: {{read_together: {read_together}}}}}
""")
    return path


def first_step(data: Path, file: Path, folder: Path, address: str, stage: str) -> float:
    """The seconds until a run on the whole cohort has stored its first checkpoint. It is then ended."""
    command = [NEUROLAKE, "run", str(file), "--lake", address, "--set", f"data={data}", "--until", stage]
    start = time.perf_counter()
    environment = os.environ | {"NEUROLAKE_CHECKPOINT_SECONDS": "0"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not any(folder.glob(f"_weights/{stage}/*/*.checkpoint.safetensors")):
            if process.poll() is not None:
                sys.exit(f"{command} ended before its first step")
            time.sleep(0.05)
        process.kill()
    return time.perf_counter() - start


def loader(work: Path) -> None:
    folder, remote = work / "bucket" / "lake", "s3://bucket/lake"

    def train(data: Path, lake: str, read_together: int, epochs: int) -> Measured:
        """Its time is per window."""
        clear(folder / "models", folder / "training_log", folder / "_weights" / "masked")
        measured = on("run", data, lake, "--until", "masked", pipeline=pipeline(work, read_together, epochs))
        rates = "FROM training_log WHERE model = 'masked' AND measure = 'windows_per_second'"
        rate = query(folder, f"SELECT value {rates} AND epoch = {epochs}")
        return Measured(1 / rate[0]["value"], measured.peak_mib, "")

    folder.parent.mkdir(exist_ok=True)
    callers = dict(os.environ)
    with serving(sys.executable, Path(__file__).with_name("slow_s3.py"), folder.parent, DELAY_MS) as endpoint:
        # No setting of the caller's may point the run at a real account.
        for name in [name for name in callers if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(AWS_ENDPOINT_URL=endpoint.strip(), AWS_ACCESS_KEY_ID="bench", AWS_SECRET_ACCESS_KEY="bench")

        peaks = []
        for hours, epochs in [(HOURS / 10, 2), (HOURS, 1)]:
            data = cohort(work, max(4, round(hours * 3600 / RECORDING_SECONDS)), RECORDING_SECONDS)
            clear(folder)
            on("run", data, folder, "--until", "codes", pipeline=pipeline(work, 16))

            cases = [(str(folder), 1), (remote, 16), (remote, 1)][: 3 if hours == HOURS else 2]
            local, *others = in_turn([partial(train, data, lake, together, epochs) for lake, together in cases])
            for (_, together), other in zip(cases[1:], others, strict=True):
                print(
                    f"{hours:g} hours, epoch {epochs}, read_together {together}: {1 / other.seconds:.0f} windows/s from S3, "
                    f"{local.seconds / other.seconds:.0%} of the folder's {1 / local.seconds:.0f}; {other.peak_mib:.0f} MiB",
                    flush=True,
                )
            peaks.append(others[0].peak_mib)

        print(f"memory at ten times the hours: {peaks[1] / peaks[0]:.2f} times")
        for name, stage in [("a tokenizer", "whole_codes"), ("a pretraining", "whole")]:
            seconds = first_step(data, pipeline(work, 16), folder, remote, stage)
            print(f"first step of {name}: {seconds:.3g} s", flush=True)

    os.environ.clear()
    os.environ.update(callers)
    clear(folder, data)
