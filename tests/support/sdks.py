"""GrowthBook's SDKs, one for each way of hashing text. Each gives the arms of `users`, a list of attributes."""

import json
import shutil
import subprocess
from unittest.mock import patch

import pytest
from growthbook import GrowthBook

JAVASCRIPT = """
const {GrowthBook} = require("@growthbook/growthbook");
const {features, name, users} = JSON.parse(require("fs").readFileSync(0, "utf8"));
const serve = attributes => new GrowthBook({features, attributes}).getFeatureValue(name, null);
console.log(JSON.stringify(users.map(serve)));
"""


def in_python(features, name, users):
    sdk, served = GrowthBook(features=features), []
    for user in users:
        sdk.set_attributes(user)
        served.append(sdk.get_feature_value(name, None))
    return served


def in_javascript(features, name, users):
    probe = ["node", "-e", 'require("@growthbook/growthbook")']
    if not shutil.which("node") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("NODE_PATH has no @growthbook/growthbook")
    given = json.dumps({"features": features, "name": name, "users": users}).encode()
    return json.loads(subprocess.run(["node", "-e", JAVASCRIPT], input=given, capture_output=True, check=True).stdout)


def over_code_points(features, name, users):
    """As older releases of Python's SDK hash."""
    return _hashing(lambda text: map(ord, text), features, name, users)


def over_utf_8(features, name, users):
    """As Ruby's SDK hashes."""
    return _hashing(str.encode, features, name, users)


def _hashing(units, features, name, users):
    def fnv(text):
        state = 0x811C9DC5
        for unit in units(text):
            state = (state ^ unit) * 0x01000193 % 2**32
        return state

    with patch("growthbook.core.fnv1a32", fnv):
        return in_python(features, name, users)
