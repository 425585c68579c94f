"""Lakes and sources on S3, served by moto on loopback, with faults on request."""

from conftest import KEYS, contents, upload


def test_the_demo_gives_the_same_tables_as_on_a_folder_and_shows_no_credential(neurolake, demo, s3):
    neurolake("run", demo)
    upload(s3, neurolake, "eeg/*", "eye/*", "participants.tsv")
    status, out, err = neurolake.attempt("run", demo, "--set", f"data={s3.url}")
    assert status == 0, err
    assert contents(neurolake, f"{s3.url}/lake") == contents(neurolake, "lake")
    assert " ran " not in neurolake("score", demo, "--set", f"data={s3.url}")

    def lake_bytes():
        pages = s3.client.get_paginator("list_objects_v2").paginate(Bucket=s3.bucket, Prefix="a study/lake/")
        return b"".join(
            s3.client.get_object(Bucket=s3.bucket, Key=item["Key"])["Body"].read() for page in pages for item in page["Contents"]
        )

    stored = lake_bytes()
    assert b"sub-002" in stored and not any(key.encode() in stored or key in out + err for key in KEYS.values())
    neurolake("forget", "sub-002", "--lake", f"{s3.url}/lake")
    assert b"sub-002" not in lake_bytes()


def test_store_errors_are_retried_or_end_the_run_and_lose_nothing(neurolake, demo, s3):
    neurolake("run", demo)
    run, seen = ("run", demo, "--lake", f"{s3.url}/lake"), []

    def nth_write(count, status, takes_effect):
        seen.clear()

        def fault(method, path):
            seen.extend([path] * (method == "PUT"))
            return (status, takes_effect) if method == "PUT" and len(seen) >= count else None

        return fault

    # From some write on, every write is refused; or it takes effect, and the answer says that it did not.
    for count, takes_effect in [(2, False), (3, True), (4, False), (5, True), (6, False), (7, True), (8, False)]:
        s3.fault = nth_write(count, 403, takes_effect)
        status, _, err = neurolake.attempt(*run)
        assert status == 1 and "403" in err, err

    def every_ninth(*_):
        seen.append(None)
        return (503, len(seen) % 2 == 0) if len(seen) % 9 == 0 else None

    s3.fault = every_ninth
    neurolake(*run)
    s3.fault = lambda *_: None
    assert contents(neurolake, f"{s3.url}/lake") == contents(neurolake, "lake")


def test_four_scorers_without_a_lock_leave_each_prediction_once(neurolake, demo, s3):
    upload(s3, neurolake, "e*/sub-00[1-6]*", "participants.tsv")
    options = (demo, "--set", f"data={s3.url}")
    neurolake("run", *options)
    upload(s3, neurolake, "e*/sub-00[78]*")
    for process in [neurolake.start("score", *options) for _ in range(4)]:
        _, err = process.communicate(timeout=600)
        assert process.returncode == 0, err
    counts = "SELECT count(*) AS n, count(DISTINCT (model, recording_id, window_index)) AS once FROM predictions"
    assert neurolake.sql(f"{s3.url}/lake", counts) == [{"n": 48, "once": 48}]

    s3.fault = lambda method, path: (403, False) if path.rstrip("/") == f"/{s3.bucket}" else None
    assert neurolake.attempt("score", *options)[0] == 1
    s3.fault = lambda *_: None
    assert neurolake.sql(f"{s3.url}/lake", counts) == [{"n": 48, "once": 48}]


def test_no_request_carries_all_of_a_large_checkpoint(neurolake, s3):
    """The client gives a request 30 s, which a slow link needs for a few megabytes."""
    neurolake("simulate", ".", "--subjects", 1, "--minutes", 0.1, "--unlabelled", 1)
    (neurolake.folder / "p.yaml").write_text(
        r"""
sources: {eeg: {root: eeg, match: '(?<subject>sub-\d+)'}}
stages:
  windows: {kind: windows, length: 2s, eeg: [pick: [Cz], resample: 200]}
  tokenizer: {kind: tokenizer, input: windows, codebook: 32768, training: {epochs: 1, max_batches: 1}}
"""
    )
    app, sent = s3.app, {}

    def measuring(request, start_response):
        sent.setdefault(request["PATH_INFO"], []).append(int(request.get("CONTENT_LENGTH") or 0))
        return app(request, start_response)

    s3.app = measuring
    neurolake("run", "p.yaml", "--lake", f"{s3.url}/lake", NEUROLAKE_CHECKPOINT_SECONDS="0")
    [checkpoint] = [sizes for path, sizes in sent.items() if path.endswith(".checkpoint.safetensors")]
    assert sum(checkpoint) > 5 << 20 >= max(checkpoint)
    assert "all are whole" in neurolake("check", f"{s3.url}/lake")


def test_windows_that_are_read_together_take_fewer_requests_and_give_a_folders_losses(neurolake, s3):
    neurolake("simulate", ".", "--subjects", 4, "--minutes", 1, "--unlabelled", 0)
    head = (neurolake.folder / "pipeline.yaml").read_text().split("  features:")[0]
    stage = "  codes: {kind: tokenizer, input: windows, codebook: 2, training: {epochs: 1, batch_size: 2, read_together: 16}}"
    (neurolake.folder / "p.yaml").write_text(head.replace("folds: ${folds}", "holdout: [0.5, 0, 0.5]") + stage)
    lakes = ["lake", f"{s3.url}/lake"]
    neurolake("run", "p.yaml", "--lake", lakes[1], "--until", "windows")

    requests = []
    s3.fault = lambda _, path: requests.append(path)
    for lake in lakes:
        neurolake("run", "p.yaml", "--lake", lake)
    reads = sum("/windows/part-" in path for path in requests)

    assert 0 < reads < neurolake.numbers("lake", "SELECT count(*) FROM windows")[0] / 2
    log = "SELECT * FROM training_log WHERE measure <> 'windows_per_second' ORDER BY measure"
    assert neurolake.csv(lakes[0], log) == neurolake.csv(lakes[1], log)
