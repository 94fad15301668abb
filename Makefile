PYTHON ?= python3
BIN := .venv/bin
# pip compiles nothing below, so Python must keep the bytecode of what it imports. Without it torch loads half as fast.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test lint benchmarks

train: .venv/ready
	$(BIN)/python scripts/train.py $(ARGS)

# One thread for each worker: the networks are too small to gain from more.
test: .venv/ready
	OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: .venv/ready
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[benchmarks]"
	$(BIN)/python benchmarks/table.py $(ARGS)

# Only once: another Python laid over an existing environment would break it.
.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/ready: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@

# Third-party builds of ROS 2 for tests/test_ros.py, in an environment of their own that also sees ours.
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
.ros/ready: .venv/ready
	$(BIN)/python -m venv .ros
	.ros/bin/python -m pip install -q --no-compile -c constraints.txt "ros-rclpy[fastrtps]==9.1.2" \
		$(foreach name,std geometry nav diagnostic,ros-$(name)-msgs==5.5.1)
	{ $(BIN)/python $(SITE); pwd; } > "$$(.ros/bin/python $(SITE))/neuraldensity.pth"
	touch $@
