PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# By default glibc hands a freed tensor's memory back at once, and the next one faults it in again,
# 4 kB at a time. These keep it, and ask for huge pages. Other C libraries ignore them.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.top_pad=0x4000000
MALLOC := $(MALLOC):glibc.malloc.mmap_threshold=0x2000000:glibc.malloc.trim_threshold=0x40000000
PYTEST = GLIBC_TUNABLES=$(MALLOC) OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2

# `make quick` runs the docstrings' examples, and the folders that a training step passes through.
# It leaves out the slowest files there, which iterate to convergence or start other processes.
CORE := torch_hjprox tests/test_functional.py tests/optim tests/pickles tests/regularizers tests/sampling
SLOW := integrations test_adam_metric.py test_batched*.py test_blockwise.py test_coupled.py \
	test_distributed.py test_finalize.py test_linearised.py test_penalize.py test_proximal.py \
	test_resizing.py test_scalar.py test_solutions.py test_sums_and_order.py

OLDEST_TORCH := torch==2.7.1 torchvision==0.22.1

# pip is told to compile nothing, so without a cache each process would compile torch afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test pytest lint format docs tutorial gallery test-oldest

demo: $(VENV)/.examples
	$(BIN)/python examples/mnist.py

quick: $(VENV)/.tests
	$(PYTEST) $(CORE) $(SLOW:%=--ignore-glob='*/%')

# The three run side by side, so that no core is idle. The tests' extra includes the docs'.
test: $(VENV)/.tests
	touch $(VENV)/.docs
	$(MAKE) --jobs=3 lint docs pytest

pytest: $(VENV)/.tests
	$(PYTEST)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.tests
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

tutorial: $(VENV)/.examples
	$(BIN)/python docs/tools/tutorial.py

gallery: $(VENV)/.tests
	PYTHONPATH=tests $(BIN)/python docs/tools/gallery_page.py

# torchao needs a newer torch, and while it is installed, transformers cannot be imported either.
test-oldest: VENV = .venv-oldest
test-oldest:
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile --editable ".[tests]" $(OLDEST_TORCH)
	$(BIN)/pip uninstall --yes torchao
	$(PYTEST)

# One stamp file per extra of setup.cfg, so that each is installed once.
$(VENV)/.%: setup.cfg
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile --editable ".[$*]"
	touch $@
