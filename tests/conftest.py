import pytest

from tests.tools import offer_unpacked_libpcap

pytest.register_assert_rewrite("tests.sketches.contract")
offer_unpacked_libpcap()
