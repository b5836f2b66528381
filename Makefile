# Everything is set up in .venv, with ROS 2 from wheels. `make PYTHON=python3.12 ...` picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --python $(BIN)/python
BUILD_INPUTS := CMakeLists.txt package.xml setup.cfg setup.py \
	$(wildcard cmake/* launch/*.py msg/*.msg quat_ici_ros/native/*.[ch])

# A sourced ROS distribution must not mix with the wheels.
unexport AMENT_PREFIX_PATH CMAKE_PREFIX_PATH LD_LIBRARY_PATH PYTHONPATH ROS_DISTRO
# Without cached bytecode, each of a simulation's processes takes seconds longer to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: sim test lint format build peers benchmark clean

sim: build
	$(BIN)/quat-ici sim $(ARGS)

test: lint
	$(BIN)/pytest --numprocesses auto --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: build $(VENV)/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

format: $(VENV)/has-dev
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

benchmark: build peers
	$(BIN)/quat-ici benchmark $(ARGS)

# Python is used from the checkout. Messages and the C extension are built into it, again whenever they change.
build: $(VENV)/built

peers: $(VENV)/has-peers

clean:
	rm -rf $(VENV) build quat_ici_ros.egg-info quat_ici_ros/msg quat_ici_ros/*.so quat_ici_ros/native/*.so

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

# The build's tools stay in the environment, so that a rebuild takes seconds.
$(VENV)/has-build: pyproject.toml | $(BIN)/uv
	sed -n '/^requires = \[/,/^]/s/^ *"\(.*\)",$$/\1/p' pyproject.toml > $(VENV)/build-requirements.txt
	$(INSTALL) --quiet --requirements $(VENV)/build-requirements.txt --requirements pyproject.toml
	touch $@

$(VENV)/built: $(VENV)/has-build $(BUILD_INPUTS)
	$(INSTALL) --no-build-isolation --no-deps --reinstall-package quat_ici_ros --editable .
	touch $@

$(VENV)/has-dev: pyproject.toml | $(BIN)/uv
	$(INSTALL) --quiet --group dev
	touch $@

$(VENV)/has-peers: pyproject.toml | $(BIN)/uv
	$(INSTALL) --quiet --requirements pyproject.toml --extra benchmark
	touch $@
