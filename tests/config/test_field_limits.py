"""`init` takes the numbers that the site file takes, and no others."""

import pytest
from pydantic import ValidationError

from heatclamp.config import load_site
from heatclamp.config.field_limits import field_limits
from heatclamp.models import Surface

from sites import heatclamp

INIT = ["init", "--url", "tcp://127.0.0.1:5020", "--outer-diameter", "60,3", "--wall", "2,9"]


def test_the_flag_and_the_model_have_one_limit(tmp_path):
    highest_mm = field_limits("insulation_mm").high
    heatclamp(*INIT, "-o", tmp_path / "site.toml", "--insulation", highest_mm)
    assert load_site(tmp_path / "site.toml").point(None).settings.surface.insulation_mm == highest_mm

    refused = heatclamp(*INIT, "-o", tmp_path / "other.toml", "--insulation", highest_mm + 1, code=2)
    assert "--insulation" in refused.stderr
    with pytest.raises(ValidationError):
        Surface(insulation_mm=highest_mm + 1)


def test_a_diameter_that_reads_two_ways_is_refused(tmp_path):
    refused = heatclamp(*INIT, "-o", tmp_path / "site.toml", "--outer-diameter", "1,016", code=2)
    assert "1016 or 1.016" in refused.stderr
    assert not (tmp_path / "site.toml").exists()
