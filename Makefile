PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The release that the recipe was run with. See docs/development/training.md for a CPU-only build.
TORCH ?= torch==2.13.0
DATA ?= ../shared/data/dev
PAIRS ?= $(addprefix $(DATA)/,vbdemand48 real48 vbdemand dns2020 real scenes)
PEERS ?= .venv-peers
PARALLEL ?= --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo check test test-integrations oldest microphone lint smoke test-windows test-arm thesis lab batch bench figures

demo: $(VENV)/core
	$(BIN)/neuroekf enhance samples/noisy.wav -o out/demo/enhanced.wav --plot out/demo/enhanced.png --overwrite
	$(BIN)/neuroekf evaluate --clean samples/clean.wav --noisy samples/noisy.wav \
		--enhanced out/demo/enhanced.wav --report out/demo/report.html --overwrite
	@echo "Open out/demo/report.html to listen."

check: lint
	$(BIN)/pytest $(PARALLEL) --quick

test: $(VENV)/dev
	$(BIN)/pytest $(PARALLEL)

# In an environment of their own, since both frameworks pin many packages.
test-integrations:
	$(PYTHON) -m venv .venv-integrations
	.venv-integrations/bin/pip install --quiet pytest hypothesis -e ".[pipecat,livekit]"
	.venv-integrations/bin/pytest tests/contract/test_integrations.py

# The train extra comes last, since it needs a newer onnx than the mos extra allows.
oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) tests/oldest.py metrics mos cluster > .venv-oldest/oldest.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/oldest.txt -e ".[dev,metrics,mos,cluster]"
	.venv-oldest/bin/pytest --quick
	.venv-oldest/bin/pytest tests/reference/test_scores.py tests/cli/test_batch.py
	$(PYTHON) tests/oldest.py mos train > .venv-oldest/oldest.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/oldest.txt -e ".[mos,train]"
	.venv-oldest/bin/pytest tests/reference/test_scores.py tests/cli/test_train.py

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

smoke: $(VENV)/dev
	PATH="$(abspath $(BIN)):$$PATH" bash tests/smoke.sh out/smoke

# The smoke test under Wine and under QEMU. See docs/reference/platforms.md for what they need.
test-windows test-arm: test-%:
	bash tests/platforms/$*.sh out/$*

# make thesis CLEAN=speech.wav uses a recording of your own.
thesis: $(VENV)/core
	$(BIN)/python -m examples.thesis "$${CLEAN:-samples/clean.wav}" out/thesis

lab: $(VENV)/core
	$(BIN)/python -m examples.lab out/lab

microphone: $(VENV)/core
	$(BIN)/neuroekf microphone $(FLAGS)

# Read without expansion, so that a folder's name may hold any character.
batch: export BATCH_IN = $(value IN)
batch: export BATCH_OUT = $(value OUT)
batch: $(VENV)/core
	@test -n "$$BATCH_IN" -a -n "$$BATCH_OUT" || { echo "Usage: make batch IN=folder OUT=folder" >&2; exit 2; }
	$(BIN)/neuroekf enhance -o "$$BATCH_OUT/" --update --log "$$BATCH_OUT/log.jsonl" $(FLAGS) -- "$$BATCH_IN"

# Distill-MOS comes without its dependencies, since torchaudio would replace our PyTorch.
bench: $(VENV)/dev
	$(BIN)/pip install --quiet --no-deps distillmos xls-r-sqa silero-vad
	$(BIN)/pip install --quiet transformers jiwer
	$(BIN)/python -m benchmarks.denoisers --environment $(PEERS) $(FLAGS) $(PAIRS)
	$(BIN)/python -m benchmarks.frame_cost --environment $(PEERS)
	$(BIN)/python -m benchmarks.filters
	if test -d $(DATA); then $(BIN)/python -m benchmarks.repair --environment $(PEERS) $(if $(AACHEN),--aachen $(AACHEN)); fi
	$(BIN)/python -m benchmarks.speed --environment $(PEERS)

figures: $(VENV)/dev
	$(BIN)/python -m benchmarks.figures
	$(BIN)/python -m benchmarks.sounds
	$(BIN)/python -m benchmarks.restoration
	$(BIN)/python -m benchmarks.live
	$(BIN)/python -m benchmarks.echo
	$(BIN)/python -m benchmarks.podcast evenness
	$(BIN)/python -m benchmarks.scale

$(VENV)/core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/dev: $(VENV)/core
	$(BIN)/pip install --quiet "$(TORCH)" -e ".[dev,metrics,mos,train,cluster,edit,devices]"
	touch $@
