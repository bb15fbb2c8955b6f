PYTHON ?= python$(shell cat .python-version)
BIN := .venv/bin
# Python caches the bytecode of only the modules that are imported, which saves a minute over pip.
INSTALL := $(BIN)/python -m pip install -q --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: benchmark clients constraints docs images kernels lint pytest test verify

benchmark: .venv/core.stamp
	$(BIN)/swipt benchmark

# The jobs overlap, because pip, mypy and numba each use only one core.
test:
	$(MAKE) --no-print-directory --jobs lint pytest

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

pytest: .venv/dev.stamp kernels
	$(BIN)/pytest -n 2 --dist worksteal

# One short benchmark compiles most kernels, which the test workers would otherwise wait for.
kernels: .venv/core.stamp
	$(BIN)/python -c 'import swipt_bench; swipt_bench.benchmark("small", \
		["lb-chs", "energy-aware", "learned", "neural"], 1, overrides={"n_frames": 2}, workers=1)'

# The manual as a site in site/. Any broken link fails it.
docs: .venv/docs.stamp
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d site/.doctrees . site

# The manual's images. This needs poppler's pdftoppm, and the study takes a quarter of an hour.
images: .venv/dev.stamp
	rm -f docs/images/room.gif
	$(BIN)/swipt watch --scenario room-mobile --policy energy-aware --frames 24 --every 8 \
		--out docs/images/room.gif
	$(BIN)/swipt reproduce --out results/study
	cd results/study/figures && cp paper-sum-rate.png reconstructed-sum-rate.png \
		region-surface.png ../../../docs/images
	$(BIN)/python examples/paper.py
	for name in sum-rate rate-energy; do \
		pdftoppm -png -r 200 -singlefile results/paper/$$name.pdf docs/images/example-$$name; done

# The solver's tests at full size: hundreds of CVXPY cases and a million random frames.
verify: .venv/dev.stamp
	$(BIN)/pytest -n 2 -rP --thorough tests/swipt_env/solver

# Other libraries, each in an environment of its own, because their requirements conflict.
CLIENTS ?= minari moviepy notebook rl_zoo3 rllib tianshou torchrl
CLIENT_VENVS ?= .venv-clients

clients: $(CLIENTS:%=$(CLIENT_VENVS)/%/stamp)
	set -e; for name in $(CLIENTS); do $(CLIENT_VENVS)/$$name/bin/python clients/check_$$name.py; done

$(CLIENT_VENVS)/%/stamp: clients/requirements/%.txt pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -r $< -e .
	touch $@

# Resolve the latest releases that pyproject.toml allows, and pin them for the targets above.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/python -m pip install -q --no-compile -e ".[train,multiagent,cluster,dev,docs]"
	build/constraints/bin/python -m pip freeze --exclude-editable > build/constraints.txt
	mv build/constraints.txt constraints.txt
	rm -r build/constraints

.venv/pyvenv.cfg: .python-version
	$(PYTHON) -m venv --clear .venv

.venv/core.stamp: pyproject.toml constraints.txt .venv/pyvenv.cfg
	$(INSTALL) -e .
	touch $@

.venv/docs.stamp: .venv/core.stamp
	$(INSTALL) -e ".[docs]"
	touch $@

.venv/dev.stamp: .venv/core.stamp
	$(INSTALL) -e ".[train,multiagent,cluster,dev]"
	touch $@
