PYTHON ?= python3
PINS ?= constraints.txt
BIN := .venv/bin
READY := .venv/.ready
DEMO_READY := .venv/.demo-ready
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check $(if $(PINS),-c $(PINS))
CUDA ?= cuda
PEERS := build/peers
ARTIFACT_PEERS := build/artifact-peers

.PHONY: demo test lint wheel newest accuracy bench bench-gpu bench-artifacts

demo: $(DEMO_READY)
	$(BIN)/jaxfill demo --out demo

test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile \
		--no-loadscope-reorder $(if $(SLOW),,-m "not slow")

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/shellcheck launch/* .ci/*
	@# mypy cannot follow `package-dir`, so it gets the package in the shape that is installed.
	rm -rf build/typed && mkdir -p build/typed && cp -Rp jaxfill build/typed/
	cp -Rp configs data_pipelines build/typed/jaxfill/
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache jaxfill ../../benchmarks

wheel: $(READY)
	.ci/wheel

newest:
	.ci/newest

accuracy: $(READY)
	$(BIN)/python benchmarks/accuracy "$(JAXFILL_DATA)" $(TABLES)

bench: $(READY) $(PEERS)/.ready
	$(BIN)/python benchmarks/speed "$(JAXFILL_DATA)" $(PEERS)/bin/python $(ROWS)

bench-gpu: $(READY) $(PEERS)/.ready $(if $(REHEARSE),,.venv/.$(CUDA)-extra)
	$(BIN)/python benchmarks/speed/gpu.py $(ROWS) --data "$(JAXFILL_DATA)" \
		--peers $(PEERS)/bin/python --out build/gpu.jsonl $(if $(REHEARSE),--rehearse)

.venv/.$(CUDA)-extra: $(READY)
	$(INSTALL) -e ".[$(CUDA)]"
	touch $@

$(PEERS)/.ready: benchmarks/speed/peers.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	$(PEERS)/bin/python -m pip install --quiet --disable-pip-version-check --no-deps gemelli==0.0.13
	touch $@

bench-artifacts: $(READY) $(ARTIFACT_PEERS)/.ready
	$(BIN)/python benchmarks/artifacts_peers.py "$(JAXFILL_DATA)/eegmmidb" "$(NSTDB)" \
		$(ARTIFACT_PEERS)/bin/python build/artifacts

$(ARTIFACT_PEERS)/.ready: benchmarks/artifacts_peers.txt
	$(PYTHON) -m venv $(ARTIFACT_PEERS)
	$(ARTIFACT_PEERS)/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	touch $@

$(DEMO_READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e ".[demo]"
	touch $@

# The `dev` extra includes `demo`, so the demo has nothing left to install.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e ".[dev]"
	touch $@ $(DEMO_READY)
