SHELL := bash
IN_ENV := . scripts/env.sh &&
SCRIPTS := scripts/nfisam scripts/nfisam_node scripts/nfisam_play

.PHONY: demo demo-fleet plaza test lint kernels setup

demo: setup
	$(IN_ENV) python benchmarks/demo.py --out out/demo

demo-fleet: setup
	$(IN_ENV) python benchmarks/demo_fleet.py --out out/demo-fleet

plaza: setup
	$(IN_ENV) nfisam example plaza2 --out out/plaza/log
	$(IN_ENV) nfisam solve out/plaza/log --set range.estimate_scale=true --out out/plaza --open

test:
	@scripts/setup.sh --with-browser
	$(MAKE) -j 2 lint kernels
	$(IN_ENV) OMP_NUM_THREADS=1 pytest -n 3 --dist loadfile --no-loadscope-reorder

lint: setup
	$(IN_ENV) ruff check . $(SCRIPTS) && ruff format --check . $(SCRIPTS) && mypy nfisam_ros

# Once and in a fresh process, so that every test and node finds the same whole cache.
kernels: setup
	$(IN_ENV) python -c 'from nfisam_ros.inference.kernels.compilation import compile_kernels; compile_kernels()'

setup:
	@scripts/setup.sh
