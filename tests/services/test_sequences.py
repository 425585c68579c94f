"""Random sequences of all that happens to a lake, against a model of what it should then hold.

The model knows only inputs: the files that count, the pipeline, and both as they were at the last run. After each command,
the lake must equal a fresh one that is made from those, or the command must have refused and changed nothing.

`NEUROLAKE_TEST_OPERATIONS=1000` gives the full version, and `NEUROLAKE_TEST_SEED` another start.
"""

import collections
import dataclasses
import os
import random
import shutil
import subprocess
import time

import pytest
from conftest import KEYS, Neurolake
from quick_s3 import QuickS3

OPERATIONS = int(os.environ.get("NEUROLAKE_TEST_OPERATIONS", "100"))
FIRST_SEED = int(os.environ.get("NEUROLAKE_TEST_SEED", "0"))
LENGTH = 50
WEIGHTS = {"arrive": 14, "change": 10, "remove": 8, "outage": 9, "edit": 14, "run": 12, "score": 14}
WEIGHTS |= {"forget": 3, "vacuum": 4, "lose": 6, "kill": 6}

PIPELINE = r"""
sources:
  eeg: {{root: eeg, match: '(?<subject>sub-\d+)\.csv$', rate: 64, unit: {unit}}}
labels: {{file: sheet.csv, column: score, threshold: {threshold}}}
split: {{folds: 2}}
arrivals: {{settle: 0s}}
stages:
  windows: {{kind: windows, length: {length}s}}
  features: {{kind: features, input: windows, compute: [hjorth], bands: {{alpha: [8, 13]}}}}
  {query}: {{kind: sql, query: 'SELECT subject AS who, count(*) AS n FROM features GROUP BY 1'}}
  first: {{kind: train, model: logistic, input: features, c: {c}}}
  {second}second: {{kind: train, model: logistic, input: features, c: 3}}
  scores: {{kind: score, models: [first{also}]}}
"""
CHOICES = {"unit": ["uV", "nV"], "threshold": [10, 15], "length": [1, 2], "query": ["counts", "totals"], "c": [0.1, 1]}
CHOICES |= {"two_models": [False, True]}

# These six always stay, so that each class can be split and no folder is ever emptied by removals.
ANCHORS = {f"{'site/' * (number % 2)}sub-{number:03}.csv": number for number in range(6)}
SHEET = "subject,score\n" + "".join(f"sub-{n:03},{[2, 20, 12][n // 3 % 3]}\n" for n in range(100) if n % 4 != 3 or n < 6)

PREDICTIONS = "SELECT * EXCLUDE (scored_at) FROM predictions"
TABLES = ["recordings", "subjects", "events", "windows", "features", "subject_predictions", "metrics"]


@dataclasses.dataclass(frozen=True)
class Inputs:
    """`files` pairs each path with the seed of its samples."""

    files: frozenset
    settings: tuple

    def pipeline(self):
        settings = dict(self.settings)
        two = settings.pop("two_models")
        return PIPELINE.format(**settings, second="" if two else "# ", also=", second" if two else "")


def write_recording(path, seed):
    noise = random.Random(seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("Cz,Pz\n" + "".join(f"{noise.randint(-900, 900)},{noise.randint(-900, 900)}\n" for _ in range(128)))


def answers(neurolake, lake, queries):
    """Each query's sorted rows, from one process."""
    script = "".join(f"{query};\nSELECT 1 AS end_of_answer;\n" for query in queries)
    command = [os.environ["NEUROLAKE"], "sql", str(lake), "--format", "csv", "--threads", "1"]
    done = subprocess.run(command, input=script, cwd=neurolake.folder, env=neurolake.env, capture_output=True, text=True)
    assert done.returncode == 0 and "NaN" not in done.stdout, done.stderr
    texts = done.stdout.split("end_of_answer\n1\n")[:-1]
    return {query: sorted(text.splitlines()) for query, text in zip(queries, texts, strict=True)}


def queries_after(command, inputs):
    """A model that is no longer in the pipeline stays in `models`, and the problems of an outage in `problems`."""
    settings = dict(inputs.settings)
    models = "('first', 'second')" if settings["two_models"] else "('first')"
    queries = [PREDICTIONS, *(f"SELECT * FROM {table}" for table in [*TABLES, settings["query"]])]
    queries.append("SELECT * FROM problems WHERE code NOT IN ('missing', 'unreadable', 'no_recording')")
    if command == "run":
        queries += ["SELECT * FROM splits", "SELECT * FROM audit"]
        queries.append(f"SELECT * EXCLUDE (fitted_at, table_versions) FROM models WHERE model IN {models}")
    return queries


class Fresh:
    """Lakes that know no history: one `run`, and perhaps one `score`. Both stores' sequences share them."""

    def __init__(self, folder):
        self.neurolake = Neurolake(folder)
        self.lakes = {}
        self.known = {}

    def call(self, command, inputs, lake):
        folder = self.neurolake.folder
        shutil.rmtree(folder / "eeg", ignore_errors=True)
        for path, seed in inputs.files:
            write_recording(folder / "eeg" / path, seed)
        (folder / "sheet.csv").write_text(SHEET)
        (folder / "p.yaml").write_text(inputs.pipeline())
        self.neurolake(command, "p.yaml", "--lake", lake, "--threads", 1)

    def trained(self, inputs):
        if inputs not in self.lakes:
            self.lakes[inputs] = self.neurolake.folder / f"lake-{len(self.lakes)}"
            self.call("run", inputs, self.lakes[inputs])
        return self.lakes[inputs]

    def expected(self, command, trained_on, files):
        key = (command, trained_on, files)
        if key not in self.known:
            lake = self.trained(trained_on)
            if files != trained_on.files:
                shutil.rmtree(self.neurolake.folder / "scored", ignore_errors=True)
                lake = shutil.copytree(lake, self.neurolake.folder / "scored")
                self.call("score", Inputs(files, trained_on.settings), lake)
            self.known[key] = answers(self.neurolake, lake, queries_after(command, trained_on))
        return self.known[key]


class InFolder:
    def __init__(self, folder):
        self.url = folder / "lake"

    def files(self):
        paths = (path for path in self.url.rglob("*") if path.is_file())
        return {str(path.relative_to(self.url)): path.read_bytes() for path in paths}

    def delete(self, path):
        (self.url / path).unlink()


class OnS3:
    url = "s3://bucket/lake"

    def __init__(self, server):
        self.server = server

    def files(self):
        with self.server.lock:
            return {key.removeprefix("lake/"): found.content for key, found in self.server.objects.items()}

    def delete(self, path):
        del self.server.objects[f"lake/{path}"]


class Sequence:
    """Each method that `WEIGHTS` names is an operation. It returns False if it cannot apply now."""

    def __init__(self, neurolake, store, fresh, seed):
        self.neurolake, self.store, self.fresh = neurolake, store, fresh
        self.random = random.Random(seed)
        self.source = neurolake.folder / "eeg"
        self.counts = collections.Counter()
        self.seconds = {}

        self.files = dict(ANCHORS)
        self.settings = {name: values[0] for name, values in CHOICES.items()}
        self.forgotten = set()
        self.next_subject = len(ANCHORS)
        self.in_outage = False
        # Whether the lake has read the files in `site/` as they are.
        self.site_is_read = False
        # What the models were trained on. After a killed run there are several candidates.
        self.trained_on = []
        self.lost = set()

        for path, own_seed in self.files.items():
            write_recording(self.source / path, own_seed)
        (neurolake.folder / "sheet.csv").write_text(SHEET)
        self.write_pipeline()

    def inputs(self):
        counted = {path: seed for path, seed in self.files.items() if path[-11:-4] not in self.forgotten}
        return Inputs(frozenset(counted.items()), tuple(self.settings.items()))

    def write_pipeline(self):
        (self.neurolake.folder / "p.yaml").write_text(self.inputs().pipeline())

    def within_reach(self, paths):
        return sorted(path for path in paths if not (self.in_outage and path.startswith("site/")))

    def put(self, path):
        self.files[path] = self.random.getrandbits(40)
        write_recording(self.source / path, self.files[path])
        self.site_is_read &= not path.startswith("site/")

    def arrive(self):
        name = f"sub-{self.next_subject:03}.csv"
        self.next_subject += 1
        self.put(self.random.choice(self.within_reach([name, f"site/{name}"])))

    def change(self):
        self.put(self.random.choice(self.within_reach(self.files)))

    def remove(self):
        paths = self.within_reach(self.files.keys() - ANCHORS)
        if not paths:
            return False
        path = self.random.choice(paths)
        del self.files[path]
        (self.source / path).unlink()
        self.site_is_read &= not path.startswith("site/")

    def outage(self):
        site, away = self.source / "site", self.neurolake.folder / "away"
        if self.in_outage:
            site.unlink() if site.is_symlink() else site.rmdir()
            away.rename(site)
        elif self.site_is_read:
            site.rename(away)
            site.mkdir() if self.random.random() < 0.5 else site.symlink_to("nowhere")
        else:
            return False
        self.in_outage = not self.in_outage

    def edit(self):
        name = self.random.choice(sorted(CHOICES))
        self.settings[name] = next(value for value in CHOICES[name] if value != self.settings[name])
        self.write_pipeline()

    def arguments(self, command):
        return (command, "p.yaml", "--lake", self.store.url, "--threads", 1)

    def attempt(self, command):
        start = time.monotonic()
        outcome = self.neurolake.attempt(*self.arguments(command))
        self.seconds[command] = time.monotonic() - start
        return outcome

    def assert_equal(self, expected, queries=None):
        found = answers(self.neurolake, self.store.url, queries or list(expected))
        for query, rows in found.items():
            assert rows == expected[query], query
        self.counts["compared"] += 1

    def assert_refused(self, before, err, may_refuse):
        assert may_refuse, err
        assert self.store.files() == before, err
        self.counts["refused"] += 1

    def run(self):
        before = self.store.files()
        status, out, err = self.attempt("run")
        if "the table that has their paths has lost a file" in err and not self.in_outage:
            # Nothing tells a removal from an outage then, so the user has to.
            self.assert_refused(before, err, any(path.startswith("recordings/") for path in self.lost))
            status, out, err = self.neurolake.attempt(*self.arguments("run"), "--prune")
        if status != 0:
            return self.assert_refused(before, err, self.in_outage and "--prune" in err)

        # A fit that was interrupted goes on with the recordings that it began with.
        if "The interrupted fit" in out:
            self.neurolake(*self.arguments("run"))
        inputs = self.inputs()
        self.assert_equal(self.fresh.expected("run", inputs, inputs.files))
        if self.lost:
            self.neurolake("check", self.store.url)

        gone = next(name for name in CHOICES["query"] if name != self.settings["query"])
        if any(path.startswith(f"{gone}/") for path in before):
            assert self.neurolake.attempt("sql", self.store.url, f"SELECT * FROM {gone}")[0] == 1
        self.trained_on, self.lost, self.site_is_read = [inputs], set(), True

    def score(self):
        before = self.store.files()
        status, _, err = self.attempt("score")
        files = self.inputs().files
        if status != 0:
            # With two models, one is scored even if the other cannot be.
            may_refuse = self.lost or (self.in_outage and len(self.trained_on) > 1)
            if "All that does not depend on this" in err and may_refuse:
                return self.counts.update(["failed in part"])
            return self.assert_refused(before, err, may_refuse)

        self.site_is_read = True
        candidates = [self.fresh.expected("score", inputs, files) for inputs in self.trained_on]
        if len(candidates) == 1:
            return self.assert_equal(candidates[0])

        # Each model is that of the last whole run or of a killed one, and has scored everyone.
        found = answers(self.neurolake, self.store.url, [PREDICTIONS])[PREDICTIONS]
        for model in ("first,", "second,"):
            own = [row for row in found if row.startswith(model)]
            assert own in [[row for row in one[PREDICTIONS] if row.startswith(model)] for one in candidates], model
        self.counts["compared"] += 1

    def forget(self):
        known = {path[-11:-4] for path, _ in self.trained_on[0].files if path not in ANCHORS} - self.forgotten
        if not known:
            return False
        subject = self.random.choice(sorted(known))

        before = self.store.files()
        others = [f"{PREDICTIONS} WHERE subject <> '{subject}'"]
        expected = None if self.lost else answers(self.neurolake, self.store.url, others)
        status, _, err = self.neurolake.attempt("forget", subject, "--lake", self.store.url)
        if status != 0:
            return self.assert_refused(before, err, self.lost and "is lost" in err)

        self.forgotten.add(subject)
        assert [path for path, content in self.store.files().items() if subject.encode() in content] == []
        if expected:
            self.assert_equal(expected)

    def vacuum(self):
        self.neurolake("vacuum", self.store.url, "--retain", "0s", "--force")
        status, out, _ = self.neurolake.attempt("check", self.store.url)
        assert {line.split(":")[0] for line in out.splitlines() if status != 0} <= self.lost

    def lose(self):
        """Data or weights files of one table, in use or not."""
        table = self.random.choice([*TABLES, "predictions", "models", "splits", "runs", "audit", "_weights"])
        position = self.random.random()
        paths = sorted(path for path in self.store.files() if path.startswith(f"{table}/") and "/_" not in path)
        # Half of them go, so that one in use is likely among them.
        for path in paths[int(position * 2) :: 2] or paths:
            self.store.delete(path)
            self.lost.add(path)

    def kill(self):
        command = self.random.choice(["run", "run", "score"])
        process = self.neurolake.start(*self.arguments(command))
        time.sleep(self.random.random() * self.seconds.get(command, self.seconds["run"]))
        process.kill()
        assert "panicked" not in process.communicate()[1]
        if command == "run":
            self.trained_on.append(self.inputs())

    def play(self, length):
        self.run()
        self.counts["run"] += 1
        while sum(self.counts[name] for name in WEIGHTS) < length:
            [name] = self.random.choices(list(WEIGHTS), list(WEIGHTS.values()))
            print(name, self.settings, "in an outage" * self.in_outage)
            if getattr(self, name)() is not False:
                self.counts[name] += 1


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return Fresh(tmp_path_factory.mktemp("fresh"))


@pytest.fixture(params=["folder", "s3"])
def store(request, neurolake):
    if request.param == "folder":
        yield InFolder(neurolake.folder)
        return

    with QuickS3() as server:
        neurolake.env |= KEYS | {"AWS_ENDPOINT_URL": server.endpoint, "AWS_REGION": "us-east-1"}
        yield OnS3(server)
        server.shutdown()


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + OPERATIONS // LENGTH))
def test_after_any_sequence_the_lake_equals_a_fresh_one(neurolake, fresh, store, seed):
    sequence = Sequence(neurolake, store, fresh, seed)
    sequence.play(LENGTH)

    print("counts", store.url, dict(sequence.counts))
    assert sequence.counts["compared"] > 1
