# One profile and one target folder, outside the checkout, for running, testing and benchmarks.
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/neurolake
export CARGO_TARGET_DIR ?= $(CACHE)/target
export NEUROLAKE := $(abspath $(CARGO_TARGET_DIR))/release/neurolake
export PYTHONDONTWRITEBYTECODE := 1
VENV := $(CACHE)/venv
PYTHON := $(VENV)/bin/python
TESTING := --release --locked $(addprefix --features=,$(FEATURES))
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
apt = { $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(1); }

.PHONY: build build-mpi mpi-library install wheel demo test test-services test-install test-gpu check-cuda fuzz fuzzer lint bench \
  experiments references schemas goldens freeze

build:
	cargo build --release --locked

build-mpi: mpi-library
	cargo build --release --locked --features mpi

mpi-library:
	command -v mpicc >/dev/null && command -v mpirun >/dev/null && ls /usr/lib*/llvm*/lib*/libclang*.so* >/dev/null 2>&1 || \
	  $(call apt,libopenmpi-dev openmpi-bin libclang-dev)

install:
	cargo install --locked --path .

# After `make build`, maturin compiles only main.rs again, to link it without symbols.
wheel: $(VENV)/python.installed
	rm -f dist/neurolake-*.whl
	"$(PYTHON)" -m maturin build --release --out dist

demo: build
	rm -rf demo/lake
	"$(NEUROLAKE)" simulate demo --subjects 100 --unlabelled 0.6
	"$(NEUROLAKE)" run demo/pipeline.yaml
	"$(NEUROLAKE)" sql demo/lake "SELECT label, count(DISTINCT subject) AS people, round(avg(power_theta), 1) AS theta_uv2, \
	  round(avg(saccade_amplitude_mean_deg), 2) AS saccade_deg FROM features JOIN subjects USING (subject) GROUP BY label ORDER BY label"
	@echo "Every figure here is from simulated people. Explore them with: $(NEUROLAKE) sql demo/lake"
	"$(NEUROLAKE)" report demo/lake --output demo/report.html

# With FEATURES=mpi, its build also serves test-services. Optimising the package a second time, for
# its unit tests, would take five times as long as running them unoptimised.
test:
	cargo test $(TESTING) --lib --config profile.release.package.neurolake.opt-level=0
	cargo build $(TESTING) --bins --examples
	cargo test $(TESTING) --test it

# Tests with other programs, all on loopback: S3, Open MPI, a scheduler and its workers, deltalake, MNE, Chromium.
test-services: build-mpi $(VENV)/tests.installed
	command -v chromium >/dev/null && command -v chromedriver >/dev/null || $(call apt,chromium chromium-driver)
	"$(PYTHON)" -m pytest -q -p no:cacheprovider tests/services

# Installs in each way, outside the checkout, and runs a real cohort. Every way but the wheel compiles this package again,
# so it is not part of CI. ONLY=wheel narrows it.
test-install: wheel $(VENV)/tests.installed
	"$(PYTHON)" -m pytest -q -p no:cacheprovider tests/services/install.py -k "$(ONLY)"

# Trains and scores through wgpu on Mesa's software Vulkan, and compares with the CPU. It is slow, and not part of CI.
test-gpu: $(VENV)/tests.installed
	ls /usr/share/vulkan/icd.d/lvp_icd*.json >/dev/null 2>&1 || $(call apt,mesa-vulkan-drivers)
	cargo build --release --locked --features wgpu
	"$(PYTHON)" -m pytest -q -s -p no:cacheprovider tests/services/gpu.py

# DOCS_RS keeps the CUDA runtime's build from downloading LLVM, which a type check does not need.
check-cuda:
	DOCS_RS=1 cargo clippy --release --locked --features cuda,wgpu -- -D warnings

# libFuzzer on each parser, with overflow checks and 1 GiB. `make -k -j2 fuzz` runs two at a time, and goes on after a finding.
# Findings land in $(CACHE)/fuzz. Needs a C++ compiler.
PARSERS ?= edf brainvision matlab_5 matlab_7_3 egi mff fif xdf neuroscan curry nihon_kohden gdf eeg_table bids eye_table eyelink \
  audio transcript sheet workbook montage yaml
SECONDS ?= 600
WATCHED := calamine granit-parser hdf5-pure roxmltree serde-saphyr symphonia-bundle-flac symphonia-bundle-mp3 symphonia-core \
  symphonia-format-riff symphonia-metadata
fuzz: $(addprefix fuzz-,$(PARSERS))

fuzz-%: fuzzer
	mkdir -p "$(CACHE)/fuzz/$*"
	PARSER=$* CORPUS="$(CACHE)/fuzz/$*" "$(dir $(NEUROLAKE))examples/fuzz" "$(CACHE)/fuzz/$*" -max_total_time=$(SECONDS) -timeout=10 \
	  -rss_limit_mb=1024 -artifact_prefix="$(CACHE)/fuzz/$*-"

fuzzer:
	RUSTC_WRAPPER="$(CURDIR)/fuzz/instrument" cargo rustc --release --locked --features fuzz --example fuzz \
	  $(patsubst %,--config profile.release.package.%.opt-level=2,$(WATCHED)) --config profile.release.package.neurolake.opt-level=0 -- \
	  --cfg fuzzing -Copt-level=2 -Coverflow-checks

lint: mpi-library $(VENV)/tests.installed
	cargo fmt --check
	cargo clippy --release --locked --all-targets -- -D warnings
	cargo clippy --release --locked --all-targets --features mpi -- -D warnings
	"$(PYTHON)" -m ruff check --no-cache
	"$(PYTHON)" -m ruff format --no-cache --check
	"$(PYTHON)" -m mypy --cache-dir "$(CACHE)/mypy" benches examples python

# ONLY="prepare sql" runs some of them.
bench: build-mpi $(VENV)/benches.installed
	"$(PYTHON)" benches/run.py $(ONLY)

experiments: build $(VENV)/benches.installed
	"$(PYTHON)" benches/experiments.py $(ONLY)

references: $(VENV)/benches.installed
	"$(PYTHON)" tests/reference/generate.py
	"$(PYTHON)" tests/reference/formats.py
	"$(PYTHON)" tests/reference/clinical.py
	"$(PYTHON)" tests/reference/encoders.py
	"$(PYTHON)" tests/reference/markers.py
	"$(PYTHON)" tests/reference/designs.py

schemas: build
	"$(NEUROLAKE)" schema --write .

# Records the results of the stages whose version has changed. It refuses any other change of a result.
goldens:
	NEUROLAKE_TEST_RECORD=goldens cargo test $(TESTING) --test it goldens::

# At a release: adds today's commands, keys and columns to those that must stay.
freeze:
	NEUROLAKE_TEST_RECORD=freeze cargo test $(TESTING) --test it released::

$(VENV)/%.installed: %/requirements.txt
	test -x "$(PYTHON)" || python3 -m venv "$(VENV)"
	"$(PYTHON)" -m pip install --quiet --requirement $<
	touch "$@"
