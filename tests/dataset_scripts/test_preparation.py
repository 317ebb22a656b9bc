import pytest


def test_the_order_is_that_of_sha256(definitions):
    # The published digests of "abc", "a" and "" begin with ba78, ca97 and e3b0.
    assert definitions("preparation.py").shuffled(["", "a", "abc"]) == ["abc", "a", ""]


def test_only_missing_packages_are_asked_for(definitions):
    with pytest.raises(SystemExit, match=r"pip install absent-package$"):
        definitions("preparation.py").require("numpy", "absent-package")
