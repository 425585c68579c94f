"""A scheduler and two workers, as processes on loopback, on the real cohort."""

import polars
import pytest
from conftest import contents, largest_difference


class Cluster:
    def __init__(self, neurolake):
        self.scheduler = neurolake.start("scheduler", "--bind", "127.0.0.1:0", "--worker-timeout", "3s")
        self.address = self.scheduler.stderr.readline().split()[-1]
        self.workers = [neurolake.start("worker", "--scheduler", self.address, "--threads", 1) for _ in range(2)]
        for _ in self.workers:
            assert "joined" in self.scheduler.stderr.readline()

    def stop(self):
        """Returns each worker's log."""
        logs = []
        for process in [*self.workers, self.scheduler]:
            process.terminate()
            logs.append("" if process.stderr.closed else process.communicate(timeout=60)[1])
        return logs[:2]


@pytest.fixture
def cluster(neurolake):
    started = []
    yield lambda: started.append(Cluster(neurolake)) or started[-1]
    for one in started:
        one.stop()


@pytest.fixture
def run(neurolake, real_data):
    run = ("run", real_data.parent / "pipelines/mumtaz-baseline.yaml", "--set", f"data={real_data / 'mumtaz'}")
    neurolake(*run, "--lake", "embedded")
    return run


def same_tables(neurolake, lake):
    windows = []
    for one in (lake, "embedded"):
        neurolake("sql", one, "SELECT * FROM windows", "--format", "parquet", "--output", "windows.parquet")
        windows.append(
            polars.read_parquet((neurolake.folder / "windows.parquet").read_bytes()).sort("recording_id", "window_index")
        )
    # Polars takes NaN for equal to NaN.
    for first, second in zip(windows[0]["eeg"], windows[1]["eeg"], strict=True):
        assert largest_difference(first, second) == 0
    others = [contents(neurolake, one, ["alignments", "windows"]) for one in (lake, "embedded")]
    return windows[0].equals(windows[1]) and len(windows[0]) == 2430 and others[0] == others[1]


@pytest.mark.parametrize("store", ["folder", "s3"])
def test_two_workers_give_the_embedded_tables(neurolake, s3, cluster, run, store):
    two, lake = cluster(), "shared" if store == "folder" else f"{s3.url}/lake"
    neurolake(*run, "--lake", lake, "--cluster", two.address)
    query = "SELECT label, count(*) AS n, round(avg(de_alpha), 5) AS de FROM features JOIN subjects USING (subject) "
    query += "GROUP BY 1 ORDER BY 1"
    assert neurolake.csv(lake, query, "--cluster", two.address) == neurolake.csv("embedded", query)
    assert all("windows: wrote" in log for log in two.stop())
    assert same_tables(neurolake, lake)


def test_a_killed_worker_changes_nothing(neurolake, cluster, run):
    two = cluster()
    driver = neurolake.start(*run, "--lake", "shared", "--cluster", two.address)
    while "windows: wrote" not in (line := two.workers[0].stderr.readline()):
        assert line
    two.workers[0].kill()
    assert driver.poll() is None
    _, err = driver.communicate(timeout=120)
    assert driver.returncode == 0, err
    # Ballista's own warnings may come first.
    assert any("is gone" in line for line in two.scheduler.stderr)
    assert same_tables(neurolake, "shared")


def test_a_worker_without_the_lake_and_a_lost_scheduler_end_the_run(neurolake, cluster, run, request):
    # These workers start before the S3 keys are set.
    two = cluster()
    s3 = request.getfixturevalue("s3")
    status, _, err = neurolake.attempt(*run, "--lake", f"{s3.url}/lake", "--cluster", two.address)
    assert status == 1 and "on a worker" in err and "no S3 credentials" in err, err

    driver = neurolake.start(*run, "--lake", "shared", "--cluster", two.address)
    assert "windows: running" in driver.stderr.readline()
    two.scheduler.kill()
    _, err = driver.communicate(timeout=60)
    assert driver.returncode == 1 and "no scheduler answers" in err, err
