"""The one choice of which stored files go."""

from pathlib import Path

import pytest

from sketchmon.snapshots.pruning import Retention, StoredFile

FILES = [StoredFile(100 - 10 * age, Path(str(age)), 5) for age in range(4)]  # newest first


@pytest.mark.parametrize(
    ("retention", "gone"),
    [
        (Retention(), ""),
        (Retention(max_age=20), "3"),
        (Retention(max_size=10), "23"),
        (Retention(max_count=3), "3"),
        (Retention(max_age=20, max_size=100, max_count=2), "23"),
        (Retention(max_age=-1, max_size=1, max_count=0), "123"),
    ],
)
def test_the_strictest_limit_decides_and_the_first_file_stays(retention, gone):
    assert "".join(file.path.name for file in retention.excess(FILES, now=100)) == gone
