# One profile and one target folder, outside the checkout, for running, testing and benchmarks.
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/neurolake
export CARGO_TARGET_DIR ?= $(CACHE)/target
export NEUROLAKE := $(abspath $(CARGO_TARGET_DIR))/release/neurolake
export PYTHONDONTWRITEBYTECODE := 1
VENV := $(CACHE)/venv
PYTHON := $(VENV)/bin/python

.PHONY: build install demo test test-services lint bench experiments references schemas

build:
	cargo build --release --locked

install:
	cargo install --locked --path .

demo: build
	rm -rf demo/lake
	"$(NEUROLAKE)" simulate demo
	"$(NEUROLAKE)" run demo/pipeline.yaml
	"$(NEUROLAKE)" sql demo/lake "SELECT label, count(DISTINCT subject) AS people, round(avg(power_theta), 1) AS theta_uv2, \
	  round(avg(saccade_amplitude_mean_deg), 2) AS saccade_deg FROM features JOIN subjects USING (subject) GROUP BY label ORDER BY label"
	@echo "Every figure above is from simulated people. Explore them with: $(NEUROLAKE) sql demo/lake"

test:
	cargo test --release --locked

# Tests against other programs: an S3 server on loopback, Python's deltalake, MNE, scikit-learn.
test-services: build $(VENV)/tests.installed
	"$(PYTHON)" -m pytest -q -p no:cacheprovider tests/services

lint: $(VENV)/tests.installed
	cargo fmt --check
	cargo clippy --release --locked --all-targets -- -D warnings
	"$(PYTHON)" -m ruff check --no-cache
	"$(PYTHON)" -m ruff format --no-cache --check
	"$(PYTHON)" -m mypy --cache-dir "$(CACHE)/mypy" benches

# ONLY="prepare sql" runs some of them.
bench: build $(VENV)/benches.installed
	"$(PYTHON)" benches/run.py $(ONLY)

experiments: build $(VENV)/benches.installed
	"$(PYTHON)" benches/experiments.py $(ONLY)

references: $(VENV)/benches.installed
	"$(PYTHON)" tests/reference/generate.py

schemas: build
	"$(NEUROLAKE)" schema --write .

$(VENV)/%.installed: %/requirements.txt
	test -x "$(PYTHON)" || python3 -m venv "$(VENV)"
	"$(PYTHON)" -m pip install --quiet --requirement $<
	touch "$@"
