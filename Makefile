PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SYSTEM_PACKAGES := libiio0 libiio-utils libhamlib-utils
# The two bridges to the emulated USRP. The first brings libuhd, whose package's name has its version.
UHD_PACKAGES := uhd-soapysdr soapysdr0.8-module-remote
# The slow tests also lay the reports out in a browser.
SLOW_SYSTEM_PACKAGES := chromium

.PHONY: demo test test-slow lint system-packages uhd-packages slow-system-packages

demo: $(VENV)/.installed
	$(BIN)/testbed run configs/paper.toml --out runs/demo-$$(date +%Y%m%d-%H%M%S)

test: $(VENV)/.installed-dev system-packages uhd-packages
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-dev system-packages uhd-packages slow-system-packages
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

# Without the right to install them, the tests that need them skip and say so.
system-packages: PACKAGES := $(SYSTEM_PACKAGES)
slow-system-packages: PACKAGES := $(SLOW_SYSTEM_PACKAGES)
uhd-packages: PACKAGES := $(UHD_PACKAGES)
uhd-packages: APT_FLAGS := --no-install-recommends
system-packages uhd-packages slow-system-packages:
	@if command -v apt-get >/dev/null && \
	    [ "$$(dpkg-query -W -f '$${Status}\n' $(PACKAGES) 2>/dev/null | grep -c 'ok installed')" != $(words $(PACKAGES)) ]; then \
	    if [ "$$(id -u)" = 0 ]; then as_root=env; else as_root="sudo -n env"; fi; \
	    { $$as_root apt-get update -qq; \
	      $$as_root DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(APT_FLAGS) $(PACKAGES) >/dev/null; } \
	    || echo "For the tests that skip, run: sudo apt-get install $(PACKAGES)"; \
	fi
