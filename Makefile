PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With more threads each, the workers would spend their time waiting for each other.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal

SETS := banking emoji fashion fashion-cnn grocery kanji letter mnist orl wine wordnet
DATA := $(SETS:%=data/%/test.npz) data/debian/test.npz

.PHONY: demo test gpu quick lint docs paper data benchmark photos speed

demo: $(VENV)/.installed
	$(BIN)/mxl demo

test: $(VENV)/.installed-test
	$(PYTEST)

gpu: $(VENV)/.installed-test
	$(PYTEST) -m gpu

quick: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

lint: $(VENV)/.installed-test $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

paper: $(VENV)/.installed
	$(BIN)/python -m experiments.paper

data: $(DATA)

benchmark: $(DATA) .venv-metric-learn/.installed $(VENV)/.installed-benchmark
	$(BIN)/python -m experiments.benchmarks.catalogue
	$(BIN)/python -m experiments.benchmarks.quality
	$(BIN)/python -m experiments.benchmarks.variations
	$(BIN)/python -m experiments.benchmarks.documents
	$(BIN)/python -m experiments.benchmarks.trust
	$(BIN)/python -m experiments.benchmarks.library_losses
	$(BIN)/python -m experiments.benchmarks.shipping small
	$(BIN)/python -m experiments.benchmarks.answers naming chances unknown refitting expansion mislabels
	$(BIN)/python -m experiments.benchmarks.serving thresholds findings

photos: data/photos $(VENV)/.installed-benchmark
	$(BIN)/python -m experiments.benchmarks.photos
	$(BIN)/python -m experiments.benchmarks.photos --precision float32
	$(BIN)/python -m experiments.benchmarks.photos --shuffled
	$(BIN)/python -m experiments.benchmarks.photos grocery --size 168
	$(BIN)/python -m experiments.benchmarks.photos grocery --size 112
	$(BIN)/python -m experiments.benchmarks.photos grocery --encoder google/siglip-base-patch16-224
	$(BIN)/python -m experiments.benchmarks.photos grocery clothing --encoder timm/resnet18.a1_in1k
	$(BIN)/python -m experiments.benchmarks.finetuning
	$(BIN)/python -m experiments.benchmarks.copies
	$(BIN)/python -m experiments.benchmarks.page

speed: $(DATA) $(VENV)/.installed-benchmark
	$(BIN)/python -m experiments.benchmarks.fitting
	$(BIN)/python -m experiments.benchmarks.speed
	$(BIN)/python -m experiments.benchmarks.optimizers
	$(BIN)/python -m experiments.benchmarks.rules
	$(BIN)/python -m experiments.benchmarks.training
	$(BIN)/python -m experiments.benchmarks.scale
	$(BIN)/python -m experiments.benchmarks.many_photos
	$(BIN)/python -m experiments.benchmarks.serving updates duplicates
	$(BIN)/python -m experiments.benchmarks.answers cost
	$(BIN)/python -m experiments.benchmarks.filters
	$(BIN)/python -m experiments.benchmarks.shipping service

data/photos: | $(VENV)/.installed-benchmark
	$(BIN)/python datasets/photos.py

data/fashion-cnn/test.npz: | $(VENV)/.installed-benchmark
	$(BIN)/python datasets/fashion.py --form cnn --output $(@D)

data/%/test.npz: | $(VENV)/.installed-benchmark
	$(BIN)/python datasets/$*.py

# metric-learn 0.7.0 fails on current scikit-learn.
.venv-metric-learn/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install metric-learn==0.7.0 scikit-learn==1.5.2 psutil
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --editable ".[serve]"
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/pip install --editable ".[$*]"
	touch $@
