# These tests compile the package again, so they run only when named: `make test-install` and `make test-upgrade`.
collect_ignore_glob = ["test_*.py"]
