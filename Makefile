PYTHON ?= python3
BIN := .venv/bin
COMPILED := $(shell find agent sketches -name '*.pyx' -o -name '*.pxd' -o -name '*.h')
PACKAGED := pyproject.toml setup.py $(shell find agent sketches -type f ! -name '*.c' ! -name '*.so' ! -name '*.pyc')
# Runs a command, and shows its output only if it fails.
quietly = $(1) >.venv/log 2>&1 || { cat .venv/log >&2; exit 1; }
# Installs a list from pyproject.toml. Installing ".[dev]" instead would compile everything again.
install_listed = $(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))$(1), sep="\n")' \
	>.venv/requirements.txt && $(call quietly,$(BIN)/pip install --requirement .venv/requirements.txt)

# A second copy of the packages, compiled by clang with AddressSanitizer, UBSan and libFuzzer's coverage.
SANITIZED := build/sanitized
# Without the macro, Cython's own code adds zero to a null pointer when a class is called with no arguments.
SANITIZER_FLAGS := -O1 -w -gline-tables-only -fno-omit-frame-pointer -fno-wrapv -fno-sanitize-recover=all \
	-fsanitize=address,undefined,fuzzer-no-link -DCYTHON_VECTORCALL_TPNEW=0
SECONDS := 600
# The last release, which `make test-upgrade` builds from the history.
RELEASED := 2bd36f6
DEBIAN_ROOT_PACKAGES := systemd,systemd-sysv,dbus,python3,curl,iproute2
CONTAINER_TOOL ?= $(firstword $(shell command -v podman; command -v buildah) docker)

.PHONY: benchmark build demo test test-install test-upgrade test-sanitizers fuzz sanitized lint tools pcaps clean
.PHONY: wheel deb image stack test-deb
.NOTPARALLEL:

# Under PYTHONDONTWRITEBYTECODE, every start would otherwise compile every module.
build: .venv/built
	@$(BIN)/python -m compileall -q agent sketches

demo: build
	@$(BIN)/sketchmon replay pcaps/demo.pcap.gz --format summary

test: build .venv/dev tools
	$(BIN)/pytest -n auto

# Compiles the package three times over, so it is not a part of `make test`.
test-install: .venv/dev
	$(BIN)/pytest tests/install/test_install.py

test-upgrade: build .venv/dev build/released/$(RELEASED)
	$(BIN)/pytest tests/install/test_upgrade.py

# Boots a throw-away Debian without a network, and tries the packages in it. It needs root.
test-deb: deb .venv/dev build/debian-root
	$(BIN)/pytest tests/install/test_deb.py

build/debian-root:
	@command -v debootstrap >/dev/null && command -v systemd-nspawn >/dev/null \
		|| { apt-get update && apt-get install --yes debootstrap systemd-container; } >&2 \
		|| { echo "This needs debootstrap and systemd-container; install them as root." >&2; exit 1; }
	@rm -rf $@.new
	@$(call quietly,debootstrap --variant=minbase --include=$(DEBIAN_ROOT_PACKAGES) bookworm $@.new)
	@mv $@.new $@

build/released/$(RELEASED): | .venv/dev
	rm -rf build/released build/released-source && mkdir -p build/released-source
	git archive $(RELEASED) | tar -x -C build/released-source
	@$(call quietly,$(BIN)/pip install --no-build-isolation --no-deps --target build/released build/released-source)
	@touch $@

# TESTS="..." gives arguments to pytest, which must leave the descriptors alone or it would swallow a report.
test-sanitizers: sanitized .venv/dev
	$(BIN)/python -m fuzz.sanitized -m pytest --capture=sys --timeout=1800 $(TESTS)

# TARGET is pcap, pcapng, erf, snoop, decoder, sflow, netflow, datagrams, filter, snapshot, sketch or config.
# FAMILY=NAME keeps `sketch` to one family.
# INPUT=FILE runs one saved input instead.
fuzz: sanitized
	$(BIN)/python -m fuzz "$(TARGET)" $(SECONDS) $(INPUT) $(FAMILY:%=--family %)

sanitized: .venv/fuzz
	@command -v clang >/dev/null || { apt-get update && apt-get install --yes clang libclang-rt-dev llvm; } >&2 \
		|| { echo "This needs clang and its sanitizer runtime; install them as root." >&2; exit 1; }
	@CC=clang LDSHARED="clang -shared" SKETCHMON_CFLAGS="$(SANITIZER_FLAGS)" \
		$(BIN)/python setup.py --quiet build --build-lib $(SANITIZED) --build-temp $(SANITIZED)-objects >&2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@PATH="$(BIN):$$PATH" cython-lint $(filter-out %.h,$(COMPILED))
	$(BIN)/mypy
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec deploy/compose.yaml

# The manual as a site, in build/site. A broken link or anchor fails it.
.PHONY: docs reference
docs: build .venv/docs
	$(BIN)/mkdocs build

# Rewrites the pages of docs/ that come from help texts and docstrings. The site always has them fresh.
reference: build
	$(BIN)/python -m scripts.manual

.venv/docs: .venv/installed
	@$(call install_listed,["project"]["optional-dependencies"]["docs"])
	@touch $@

# Outside programs for the tests, unpacked into .tools. TOOLS="NAME..." chooses among those in tests/tools.py.
tools:
	@$(PYTHON) -m tests.tools $(TOOLS)

benchmark: build .venv/dev
	@$(call install_listed,["project"]["optional-dependencies"]["benchmark"])
	@$(PYTHON) -m tests.tools tcpdump nfpcapd pmacctd
	$(BIN)/python -m benchmarks.performance

# The wheel is compiled from the source archive, so that nothing left over in the checkout gets into it.
# Without LDSHARED, some Pythons would write the path of their own libraries into each module.
wheel: dist/.wheel-built

dist/.wheel-built: $(PACKAGED) | .venv/packaging
	@echo "Compiling the wheel; this takes a few minutes." >&2
	@rm -rf build/unrepaired dist/*.whl
	@$(call quietly,LDSHARED="$(CC) -shared" $(BIN)/python -m build --outdir build/unrepaired)
	@PATH="$(CURDIR)/$(BIN):$$PATH"; $(call quietly,auditwheel repair --wheel-dir dist build/unrepaired/*.whl)
	@mv build/unrepaired/*.tar.gz dist && touch $@ && ls dist/*.whl

# For the Debian release and the processor of this machine. PYTHON must be the version that the release ships.
deb: dist/.package-built

dist/.package-built: dist/.wheel-built $(wildcard systemd/* config/* packaging/*.py packaging/debian/*) CHANGELOG.md
	@rm -f dist/*.deb
	@$(BIN)/python packaging/build_deb.py dist/*.whl
	@touch $@

# BASE=IMAGE names another Debian 12 to build on.
image: deb
	$(CONTAINER_TOOL) build $(BASE:%=--build-arg BASE=%) --file Containerfile --tag localhost/sketchmon .

# PORTS="DEMO PROMETHEUS ALERTMANAGER" chooses others than 9477, 9090 and 9093.
stack: build
	@$(PYTHON) -m tests.tools prometheus prometheus-alertmanager
	@exec $(BIN)/python -m scripts.stack $(PORTS)

pcaps: build
	$(BIN)/python pcaps/build.py

clean:
	rm -rf .venv .tools build dist *.egg-info
	find agent sketches \( -name '*.so' -o -name '*.c' \) -delete

$(BIN)/pip:
	@$(PYTHON) scripts/make_venv.py .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv and compiling; this takes a few minutes, once." >&2
	@$(call install_listed,["build-system"]["requires"])
	@$(call quietly,$(BIN)/pip install --no-build-isolation --editable .)
	@touch $@ .venv/built

# Make read the times before the rule above compiled everything, so look again.
.venv/built: setup.py $(COMPILED) | .venv/installed
	@if [ ! -e $@ ] || [ -n "$$(find $^ -newer $@)" ]; then $(BIN)/python setup.py --quiet build_ext --inplace >&2; fi
	@touch $@

.venv/dev: .venv/installed
	@echo "Installing the test and lint tools into .venv." >&2
	@$(call install_listed,["project"]["optional-dependencies"]["dev"])
	@touch $@

.venv/packaging: pyproject.toml | $(BIN)/pip
	@$(call install_listed,["project"]["optional-dependencies"]["packaging"])
	@touch $@

.venv/fuzz: .venv/installed
	@$(call quietly,$(BIN)/pip install atheris==3.0.0)
	@touch $@
